"""What a scan tells about its coils: their noise and their sensitivities."""

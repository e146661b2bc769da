"""MAP estimates: the most probable x and θ under a prior."""

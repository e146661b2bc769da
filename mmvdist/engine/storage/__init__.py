"""What a run keeps in its store: its record, its checkpoints, and the pieces of its result."""

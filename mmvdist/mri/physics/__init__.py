"""A scan's forward model: its sampling, the coils, and what changes during the scan."""

"""A scan's forward model: its sampling, the coils' sensitivities, and what changes during the scan."""

"""A scan's forward model: its sampling, the coils' sensitivities, and any movement."""

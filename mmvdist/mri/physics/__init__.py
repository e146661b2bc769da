"""A scan's forward model: its sampling, the coils' sensitivities, and the terms around them."""

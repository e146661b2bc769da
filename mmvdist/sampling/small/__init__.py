"""NumPyro's models and kernels, for problems that one worker holds whole."""

"""The Gaussian that every method solves with: x given the weights."""

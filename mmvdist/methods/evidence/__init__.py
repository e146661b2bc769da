"""Sparse Bayesian learning: the θ and the noise level that make the data most probable."""

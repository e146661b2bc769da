"""Hyper-priors on θ, and potentials: one family a file."""

"""The ways in which a sweep solves the Gaussian of x, and so what it can integrate out."""

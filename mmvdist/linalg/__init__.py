"""The Gaussian of x given the weights, which every method solves with."""

"""Block sparse Bayesian learning, of Zhang and Rao (2013)."""

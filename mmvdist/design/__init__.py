"""Sequential Bayesian design: which measurements tell the most."""

"""The moves of a Gibbs sampler. Each one leaves the posterior as it is."""

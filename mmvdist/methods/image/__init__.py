"""What `solve` runs for `ImagePrior`. It is written for any backend, and imports no JAX."""

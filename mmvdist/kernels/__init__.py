"""The hot loops of `ImagePrior` on a CPU, compiled by Numba. They know arrays and nothing else."""

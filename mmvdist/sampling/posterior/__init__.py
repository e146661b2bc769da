"""The posterior that the samplers draw from: its unknowns, their priors and its densities."""

"""Selecting the rows that are in use by their evidence, which also finds the noise level."""

"""Slices that were excited together: which they are, and how they are shifted."""

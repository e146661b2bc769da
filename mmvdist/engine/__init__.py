"""Runs any method on any source: rounds, executors, checkpoints and progress."""

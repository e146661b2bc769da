"""Chains as the engine runs them: in rounds, with checkpoints, on threads or on workers."""

"""What can go wrong. Each message names the input, the cause and the way out."""


class InputError(ValueError):
    """A wrong call or unusable input. The command exits with status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. The command exits with status 1."""


class ConvergenceWarning(UserWarning):
    """A run ended before its answer had settled, or before its chains had mixed."""

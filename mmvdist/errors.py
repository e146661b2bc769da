"""What can go wrong. Each message names the input, the cause and the way out."""

from typing import Any


class InputError(ValueError):
    """A wrong call or unusable input. The command exits with status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. The command exits with status 1.

    If only some problems of a batch failed, `result` holds the others.
    """

    result: Any = None


class SiteError(RunError):
    """A fault of the cluster or the disk, which the other files of a study would meet too."""


class ConvergenceWarning(UserWarning):
    """A run ended before its answer had settled, or before its chains had mixed."""


class InputWarning(UserWarning):
    """The input is usable but doubtful, or was read under an assumption that may be wrong."""


class ReliabilityWarning(UserWarning):
    """The data contradict the model, so the answer and its error bars may be wrong.

    The result's `reliable` is false for those problems, and its attribute `doubts` says why.
    """


class RunWarning(UserWarning):
    """A run lost time but not its answer: a worker left, or a problem had to start again."""

"""How the package tells its user what it did: the log for a choice, a warning for a doubt."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from mmvdist.errors import InputWarning, RunWarning


class Notice(NamedTuple):
    text: str
    category: type[Warning]


_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)

log = logging.getLogger("mmvdist")
log.addFilter(lambda _: _collected.get() is None)


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning that points at the user's call, however deep in the package it arises."""
    if (notices := _collected.get()) is not None and category is not RunWarning:
        notices.append(Notice(message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mmvdist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Gather this thread's warnings in a list, and silence its log.

    A `RunWarning` is still issued at once, since it may say why a run is waiting.
    """
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)

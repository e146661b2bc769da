"""The cores that one problem may use. Work is cut the same way however many there are."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_helpers: ContextVar[tuple[Any, int]] = ContextVar("helpers", default=(None, 0))


@contextmanager
def using(count: int) -> Iterator[None]:
    """Let `each` use `count` threads, when this thread calls it."""
    with ThreadPoolExecutor(max(count - 1, 1), "mmvdist-kernel") as pool:
        token = _helpers.set((pool, count - 1))
        try:
            yield
        finally:
            _helpers.reset(token)


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item, in order. Calls from within `function` stay on their thread."""
    (pool, helpers), waiting = _helpers.get(), list(enumerate(items))
    values: list[Any] = [None] * len(waiting)
    remaining = iter(waiting)

    def work() -> None:
        for place, item in remaining:
            values[place] = function(item)

    if len(waiting) < 2 or not helpers:
        work()
        return values
    others = [pool.submit(work) for _ in range(min(helpers, len(waiting) - 1))]
    token = _helpers.set((None, 0))
    try:
        work()
    finally:
        _helpers.reset(token)
    for other in others:
        other.result()
    return values

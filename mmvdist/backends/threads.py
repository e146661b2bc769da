"""The cores that one problem may use. Work is divided the same way however many there are."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

# The pool that the calling thread may use beside itself, and its number of threads.
_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 0))


@contextmanager
def using(count: int) -> Iterator[None]:
    """Let `each` use `count` threads, when this thread calls it."""
    with ThreadPoolExecutor(max(count - 1, 1), "mmvdist-kernel") as pool:
        token = _pool.set((pool, count - 1))
        try:
            yield
        finally:
            _pool.reset(token)


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`function` of each item, in order. Calls from within `function` stay on their thread."""
    pool, spare_threads = _pool.get()
    waiting = list(enumerate(items))
    values: list[Any] = [None] * len(waiting)
    remaining = iter(waiting)  # all threads take their next item from this one iterator

    def work() -> None:
        for place, item in remaining:
            values[place] = function(item)

    if len(waiting) < 2 or not pool or not spare_threads:
        work()
        return values
    others = [pool.submit(work) for _ in range(min(spare_threads, len(waiting) - 1))]
    token = _pool.set((None, 0))
    try:
        work()
    finally:
        _pool.reset(token)
    for other in others:
        other.result()
    return values

"""One BLAS thread for small matrices.

NumPy and SciPy each bring a pool of threads that spin while they wait. On matrices of a few hundred
rows the pools and the engine's own threads then fight over the cores, and all run slower than one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_lock = Lock()
_users = 0
_counts_before: list[int] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # threadpoolctl now heeds no other thread, until this one leaves a limit. So leave an empty one.
    with _blas().limit():
        pass


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first to enter sets it and the last one lifts it."""
    global _users
    with _lock:
        if not _users:
            _counts_before[:] = [library.num_threads for library in _blas().lib_controllers]
            _set_threads([1] * len(_counts_before))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_threads(_counts_before)

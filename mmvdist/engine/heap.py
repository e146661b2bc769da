"""The care of a process's heap: keep freed pages for reuse, and give back what problems leave."""

import atexit
import ctypes
import gc
from contextlib import suppress

import psutil

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h
GROWTH = 1.2  # of the process's memory, below which no search for garbage pays
ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000

_settled_bytes = 0  # the most memory that the process has held after a collection
_may_freeze = False  # whether the objects that are alive at the next collection may stay for good


def collect_rarely() -> None:
    """Put off Python's searches for garbage, which take a sixth of the start-up time.

    They go through JAX's and xarray's modules as those load, and again at the end. This changes the
    whole process, so only our command calls it.
    """
    global _may_freeze
    _may_freeze = True
    gc.set_threshold(ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def keep_pages() -> None:
    """Have glibc keep freed arrays for reuse, or fresh pages take a quarter of the time.

    This changes the whole process, so only our command and Dask's workers call it.
    """
    _glibc("mallopt", M_MMAP_THRESHOLD, 2**25)
    _glibc("mallopt", M_TRIM_THRESHOLD, 2**28)
    _glibc("mallopt", M_TOP_PAD, 2**26)


def trim() -> None:
    """Give back the pages that earlier problems left, or memory would grow with their number."""
    global _settled_bytes
    if _has_grown():
        _glibc("malloc_trim", 0)
    if _has_grown():
        if _settled_bytes:
            _collect_garbage()
            _glibc("malloc_trim", 0)
        _settled_bytes = max(_settled_bytes, _resident_bytes())


def _collect_garbage() -> None:
    global _may_freeze
    if _may_freeze:  # a search through all modules stops every thread for a third of a second
        gc.freeze()
        _may_freeze = False
    gc.collect()


def _has_grown() -> bool:
    return _resident_bytes() > _settled_bytes * GROWTH


def _resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


def _glibc(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)

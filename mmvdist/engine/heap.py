"""This process's heap, which large arrays that come and go would slow down and scatter."""

import ctypes
import gc
import os
from contextlib import suppress

import psutil

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
SLACK = 32e6  # bytes of growth that are not worth a search

_settled = 0


def keep_pages() -> None:
    """Undo Dask's default, under which fresh pages for every array take a quarter of the time."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        # The thresholds that glibc would otherwise rise to by itself.
        _glibc("mallopt", M_MMAP_THRESHOLD, 2**25)
        _glibc("mallopt", M_TRIM_THRESHOLD, 2**26)


def give_back() -> None:
    """Return what earlier problems left behind, so that memory does not grow with their number."""
    global _settled
    if _resident() > _settled + SLACK:
        _glibc("malloc_trim", 0)
    if _resident() > _settled + SLACK:
        if _settled:
            gc.collect()
            _glibc("malloc_trim", 0)
        _settled = max(_settled, _resident())


def _resident() -> int:
    return int(psutil.Process().memory_info().rss)


def _glibc(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)

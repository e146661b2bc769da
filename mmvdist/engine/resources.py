"""The cores and memory that this process may use, and the care of its heap.

Dask's own functions miss a limit that is set on a parent control group, as SLURM sets its own.
"""

import ctypes
import gc
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

BASELINE = 450e6  # bytes that Python, JAX and compiled code take in each process
MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                limits.append(math.ceil(quota / period) if quota > 0 else None)
    return min(filter(None, limits), default=1)


def memory() -> int:
    """The bytes of memory that this process may use."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, any of which may set a limit."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (CGROUPS / controllers / part for part in (own, *own.parents))


M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h
GROWTH = 1.2  # of the process's memory, below which no search for garbage pays

RARELY = 100_000  # allocations between collections, as the command sets them

_settled = 0


def keep_pages() -> None:
    """Have glibc keep freed arrays for reuse, or fresh pages take a quarter of the time.

    This changes the whole process, so only our command and Dask's workers call it.
    """
    _glibc("mallopt", M_MMAP_THRESHOLD, 2**25)
    _glibc("mallopt", M_TRIM_THRESHOLD, 2**28)
    _glibc("mallopt", M_TOP_PAD, 2**26)


def trim_heap() -> None:
    """Give back the pages that earlier problems left, or memory would grow with their number."""
    global _settled
    if _resident() > _settled * GROWTH:
        _glibc("malloc_trim", 0)
    if _resident() > _settled * GROWTH:
        if _settled:
            _collect_garbage()
            _glibc("malloc_trim", 0)
        _settled = max(_settled, _resident())


def _collect_garbage() -> None:
    # A search through all modules stops every thread for a third of a second. The command has put
    # off collections, and can set aside for good what has loaded by now.
    if gc.get_threshold()[0] >= RARELY and not gc.get_freeze_count():
        gc.freeze()
    gc.collect()


def _resident() -> int:
    return int(psutil.Process().memory_info().rss)


def _glibc(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)

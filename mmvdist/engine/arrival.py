"""Where every task enters a Dask worker. All versions of mmvdist must keep `enter` as it is."""

import pickle
import warnings
from functools import cache
from importlib import import_module
from typing import Any

from distributed import get_worker

from mmvdist.engine import heap
from mmvdist.errors import RunError


@cache
def versions() -> tuple[str, ...]:
    """Those that Dask's own check between client and workers leaves out."""
    return tuple(f"{name} {import_module(name).__version__}" for name in ("mmvdist", "jax", "zarr"))


@cache
def _settle_in() -> None:
    # JAX's cache is not written atomically, and an entry that is half there is just compiled.
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    heap.keep_pages()


def enter(wanted: tuple[str, ...], call: bytes, *extra: Any) -> Any:
    """Make the driver's call, unless it comes from other versions, whose objects may not load."""
    for found, needed in zip(versions(), wanted, strict=False):
        if found != needed:
            raise RunError(
                f"the worker {get_worker().address} has {found} and the driver has {needed}: "
                "install the same version on both"
            )
    _settle_in()
    function, arguments = pickle.loads(call)
    try:
        return function(*extra, *arguments)
    except OSError as error:
        # The driver takes an OSError for a broken connection, and would try again.
        raise RunError(f"on the worker {get_worker().address}: {error}") from error

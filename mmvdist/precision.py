"""Single or double precision, which follows the data and never JAX's global setting."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

import numpy as np
from numpy.typing import DTypeLike


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Single precision for floats that are no wider, and double for all else."""
    given = np.dtype(dtype)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)


@cache
def _has_plugin() -> bool:
    return any(map(find_spec, ("jax_plugins", "libtpu")))


def may_use_jax() -> bool:
    """Whether JAX is loaded, or has a plugin: without one it can reach no accelerator."""
    return "jax" in sys.modules or _has_plugin()


@contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Make JAX compute in the precision of `dtype`, in this thread and this block alone."""
    is_double = working_dtype(dtype) in (np.float64, np.complex128)
    if not is_double and not may_use_jax():
        yield  # single precision is JAX's default, should it be imported later
        return
    import jax

    # A GPU would otherwise multiply matrices of single precision with three decimal digits.
    with jax.enable_x64(is_double), jax.default_matmul_precision("highest"):
        yield


def in_precision_of(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`values` as `dtype`, or as its complex counterpart if they are complex."""
    return values.astype(np.result_type(dtype, 1j) if np.iscomplexobj(values) else dtype)

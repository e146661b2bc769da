"""Single or double precision, which follows the data and never JAX's global setting."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Single precision for floats that are no wider, and double for all else."""
    given = np.dtype(dtype)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)


def precision(dtype: DTypeLike) -> AbstractContextManager[Any]:
    """Make JAX compute in the precision of `dtype`, in this thread and this block alone."""
    return jax.enable_x64(working_dtype(dtype) in (np.float64, np.complex128))

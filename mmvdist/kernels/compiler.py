"""How kernels are compiled: once for all shapes, and kept beside the source like byte code.

Numba turns a loop into vector instructions only if it sees that no index is negative. So kernels
cut views first, and then count from 0 in all of them. No index is checked.

Numba notices changes only in a kernel's own file. After one here or in `lanes`, remove this
folder's `__pycache__`.
"""

from collections.abc import Callable
from typing import Any

import numba

# Divisions are not checked, and a product and a sum may be rounded as one.
OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
OPTIONS["no_cfunc_wrapper"] = True  # no C code calls them


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**OPTIONS)(function)


def formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call. It makes no arrays, and so counts no references."""
    options: Any = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return numba.njit(**options, **OPTIONS)(function)


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that only kernels call. As a part of them it is optimised once, and not twice."""
    return numba.njit(inline="always", **OPTIONS)(function)

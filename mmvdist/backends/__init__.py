"""Where the arithmetic on images runs: in Numba's kernels on a CPU, or in JAX on an accelerator.

A backend is a module with the same few primitives, which `backends.jax` defines and documents.
Code above them is written once, and works on the arrays of whichever backend it is given.

Images are flat here, (image, pixel), and each is taken as one long periodic row. Every neighbour of
a pixel is then a fixed offset away, and the planes of a volume are simply further rows.
"""

import math
import os
from importlib import import_module
from types import ModuleType

import numpy as np

from mmvdist.arrays import Array, namespace
from mmvdist.parameters import check_choice
from mmvdist.precision import may_use_jax

# The linear B-spline framelet: a mean, a first and a second difference, which form a tight frame.
TAPS = np.array([[1, 2, 1], [-math.sqrt(2), 0, math.sqrt(2)], [1, -2, 1]]) / 4
LANES = 8  # the floats that a CPU computes at once: `mix` takes a multiple of this many tiles
LEAST_INPUT = 1e-8  # added under the root in `network`, whose slope would be infinite at 0

Layers = tuple[tuple[Array, Array], ...]  # the matrix and the bias of each layer of a `network`


def of(array: Array) -> ModuleType:
    """The backend that computes on `array`."""
    return import_module(f"{__name__}.{'numba' if namespace(array) is np else 'jax'}")


def default() -> ModuleType:
    """The backend that MMVDIST_BACKEND names, or else the one that suits this machine."""
    name = os.environ.get("MMVDIST_BACKEND") or ("jax" if _has_accelerator() else "numba")
    check_choice("the environment variable MMVDIST_BACKEND", name, ("numba", "jax"))
    return import_module(f"{__name__}.{name}")


def _has_accelerator() -> bool:
    return may_use_jax() and import_module("jax").default_backend() != "cpu"


def gpu_memories() -> list[int]:
    """The bytes that JAX may use on each GPU that it sees. There are none if Numba is asked for."""
    if os.environ.get("MMVDIST_BACKEND") == "numba" or not _has_accelerator():
        return []
    devices = import_module("jax").local_devices()
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in devices)
    return [int(limit) for limit in limits if limit]

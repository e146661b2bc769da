"""The primitives on a CPU, as Numba's kernels. `backends.jax` says what each one computes.

XLA passes over memory several times for the framelet, and compiles for each shape. These kernels
pass once, and compile once for all shapes.
"""

import math
from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Scalar
from mmvdist.backends import LEAST_INPUT, Layers, threads
from mmvdist.backends.numba import framelet, neural, pixels, pooling, tiles
from mmvdist.backends.numba.filters import circulant as circulant
from mmvdist.backends.numba.pixels import gather as gather
from mmvdist.backends.numba.pixels import scatter_add as scatter_add


def asarray(values: NDArray) -> NDArray:
    """Numba would compile a kernel again for an array that is strided or read-only."""
    return np.require(values, requirements=["C", "W"])


def each(function: Callable[..., Any], *arrays: NDArray | None, axis: int = 0) -> Any:
    """The items run on the problem's threads, and each stores its results while they are cached."""
    count, lock = len(np.asarray(arrays[0])), Lock()
    stacks: list[NDArray] = []

    def stack_for(one: NDArray) -> NDArray:
        return np.empty((*one.shape[:axis], count, *one.shape[axis:]), one.dtype)

    def run(number: int) -> bool:
        found = function(*(None if array is None else array[number] for array in arrays))
        results = found if isinstance(found, tuple) else (found,)
        if count == 1:  # nothing need be copied
            stacks.extend(asarray(np.expand_dims(result, axis)) for result in results)
            return isinstance(found, tuple)
        with lock:
            stacks[:] = stacks or list(map(stack_for, results))
        for stack, result in zip(stacks, results, strict=True):
            np.moveaxis(stack, axis, 0)[number] = result
        return isinstance(found, tuple)

    return tuple(stacks) if all(threads.each(run, range(count))) else stacks[0]


def analyse(images: NDArray, normal: NDArray, runs: int, down: int, right: int) -> NDArray:
    bands = np.empty((9, len(images), normal.shape[1]), images.dtype)
    framelet.apply(images, bands, images[:0], normal, runs, down, right)
    return bands


def synthesise(bands: NDArray, normal: NDArray, runs: int, down: int, right: int) -> NDArray:
    size = (runs + 1) * down + 2 * right + normal.shape[1] // runs
    out = np.zeros((bands.shape[1], size), bands.dtype)
    framelet.apply(out[:0], bands, out, normal, runs, down, right)
    return out


def weigh(images: NDArray, weights: NDArray, normal: NDArray, *layout: int) -> NDArray:
    out = np.zeros_like(images)
    framelet.apply(images, weights, out, normal, *layout)
    return out


def blur(images: NDArray, width: int, steps: tuple[int, ...]) -> NDArray:
    out = np.empty(images.shape, images.dtype)
    pooling.blur(asarray(images), width, np.array(steps), out)
    return out


def blur_along(images: NDArray, width: int, shares: NDArray, times: int) -> NDArray:
    out = np.empty(images.shape, images.dtype)
    pooling.blur_along(asarray(images), width, shares, times, out)
    return out


def network(pairs: Sequence[tuple[NDArray, Scalar]], layers: Layers) -> NDArray:
    places, dtype = pairs[0][0].shape[1:], pairs[0][0].dtype
    ones, others = [], []
    for a, b in pairs:
        ones += [asarray(row).ravel() for row in a]
        if np.ndim(b) == a.ndim:
            others += [asarray(row).ravel() for row in np.asarray(b)]
        else:  # one copy serves all rows
            others += [np.full(places, b, dtype).ravel()] * len(a)
    matrices = tuple(np.column_stack(layer).astype(dtype) for layer in layers)
    out = np.empty((len(matrices[-1]), math.prod(places)), dtype)
    neural.evaluate(tuple(ones), tuple(others), matrices, dtype.type(LEAST_INPUT), out)
    return out.reshape(-1, *places)


def exact_dot(one: NDArray, other: NDArray) -> float:
    return float(np.einsum("i,i", np.ravel(one), np.ravel(other), dtype=float))


def multiply(factor: NDArray, image: NDArray, conjugate: bool) -> NDArray:
    out = np.empty_like(image)
    pixels.multiply(factor, conjugate, image, False, out)
    return out


def mix(bases: NDArray, values: NDArray, transpose: bool) -> NDArray:
    out = np.empty_like(values)
    tiles.mix(bases, transpose, values, out)
    return out


def eigenvectors(matrices: NDArray) -> NDArray:
    return np.linalg.eigh(matrices)[1]

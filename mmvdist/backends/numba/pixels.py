"""Products and rearrangements of flat images. A complex one is (part, pixel)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends import threads
from mmvdist.backends.numba.compiler import kernel

SHARED_SIZE = 2**18  # numbers that are worth handing to another thread


@kernel
def multiply(factor: NDArray, conjugate: bool, image: NDArray, adds: bool, out: NDArray) -> None:
    """Set `out` to the complex `image` times `factor` or its `conjugate`, or add that to it."""
    a, b, real, imaginary = factor[0], factor[1], image[0], image[1]
    out_real, out_imaginary, sign = out[0], out[1], np.float32(-1 if conjugate else 1)
    if adds:
        for i in range(len(real)):
            p, q, u, v = a[i], sign * b[i], real[i], imaginary[i]
            out_real[i] += p * u - q * v
            out_imaginary[i] += p * v + q * u
    else:
        for i in range(len(real)):
            p, q, u, v = a[i], sign * b[i], real[i], imaginary[i]
            out_real[i], out_imaginary[i] = p * u - q * v, p * v + q * u


@kernel
def _gather(images: NDArray, places: NDArray, out: NDArray) -> None:
    for number in range(len(images)):
        image, own = images[number], out[number]
        for i in range(len(places)):
            own[i] = image[places[i]]


def gather(images: NDArray, places: NDArray) -> NDArray:
    """`images[:, places]`, for unsigned `places`."""
    out = np.empty((len(images), len(places)), images.dtype)
    _by_rows(_gather, images, places, out)
    return out


@kernel
def _scatter_add(values: NDArray, places: NDArray, images: NDArray) -> None:
    for number in range(len(images)):
        image, own = images[number], values[number]
        for i in range(len(places)):
            image[places[i]] += own[i]


def scatter_add(values: NDArray, places: NDArray, images: NDArray) -> NDArray:
    """The transpose of `gather`: add `values` to `images[:, places]`, where places may repeat."""
    _by_rows(_scatter_add, values, places, images)
    return images


def _by_rows(move: Callable[..., None], source: NDArray, places: NDArray, target: NDArray) -> None:
    """Share the rows of both arrays among the threads."""
    rows = max(SHARED_SIZE // len(places), 1)
    parts = [slice(first, first + rows) for first in range(0, len(source), rows)]
    threads.each(lambda part: move(source[part], places, target[part]), parts)

"""An image's frequencies by their distance from zero, in rings that are half an octave apart.

The rings overlap: a frequency between two of them belongs partly to each. Images are
(image, *shape).
"""

from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import Shape, squared
from mmvdist.backends.fourier import filtered

RINGS = 11  # the last lies at half a cycle per pixel, and the first at 1/64


@lru_cache(4)
def _places(shape: Shape) -> NDArray:
    """Where each frequency lies among the rings, from 0 to the number of the last."""
    squares = reduce(np.add.outer, [fft.fftfreq(size) ** 2 for size in shape])
    return (RINGS - 1 + np.log2(np.maximum(4 * squares, 1e-12))).clip(0, RINGS - 1)


def power(images: NDArray) -> NDArray:
    """The sum of squares of all images in each ring."""
    axes = range(1, images.ndim)
    return _sums(squared(fft.fftn(images, axes=axes, norm="ortho")).sum(0, dtype=float))


def sizes(shape: Shape) -> NDArray:
    """How many of an image's frequencies each ring holds."""
    return _sums(np.ones(shape))


def _sums(spectrum: NDArray) -> NDArray:
    outer_share, inner = np.modf(_places(spectrum.shape).ravel())
    rings = np.concatenate([inner, inner + 1]).astype(int)
    shares = np.concatenate([1 - outer_share, outer_share])
    return np.bincount(rings, shares * np.tile(spectrum.ravel(), 2), RINGS)[:RINGS]


def scaled(
    images: NDArray, shape: Shape, factors: NDArray | None, known: NDArray | None = None
) -> NDArray:
    """`images` (..., *shape) with a factor on each ring, but not on `known` frequencies."""
    if factors is None:
        return images
    response = np.interp(_places(shape), range(RINGS), factors)
    response = response if known is None else np.where(known, 1, response)
    found = np.asarray(filtered(response.astype(images.real.dtype), images, len(shape)))
    return found if np.iscomplexobj(images) else found.real

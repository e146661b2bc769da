"""The columns of FᴴF as boxes around their pixels, found by applying it to a few images.

One box serves all pixels if FᴴF is circulant, as under a mask on the Fourier transform. Otherwise
it must be local, as under a blur or a mask on the pixels. Impulses that lie a box apart then give
their columns all at once.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape

Gram = Callable[[NDArray], NDArray]  # from one image to FᴴF of it for each distinct vector
NEGLIGIBLE = 1e-6  # of the largest entry; an operator's own arrays may have single precision
MOST_ENTRIES = 2**25


def stencil_of(gram: Gram, shape: Shape, most_probes: int) -> NDArray | None:
    """The boxes as (vector, pixel or 1, *box), or None if they would be too many or too large."""
    image = np.random.default_rng(0).normal(size=shape)
    expected, axes = gram(image), tuple(range(1, len(shape) + 1))

    def agrees(found: NDArray) -> bool:
        return bool(abs(found - expected).max() <= 10 * NEGLIGIBLE * abs(expected).max())

    column = _column(gram, shape, tuple(size // 2 for size in shape))
    if agrees(np.fft.ifftn(np.fft.fftn(column, axes=axes) * np.fft.fftn(image), axes=axes)):
        return column[np.ix_(np.arange(len(column)), *_offsets(_box(column)))][:, None]
    # Pixels that were not measured have no column, so look at the strongest one too.
    strongest = np.unravel_index(abs(expected).sum(0).argmax(), shape)
    box = np.maximum(_box(column), _box(_column(gram, shape, strongest))).tolist()
    colours = list(map(_colours, shape, box))
    probes = math.prod(each.max() + 1 for each in colours)
    if probes > most_probes or expected.size * math.prod(box) > MOST_ENTRIES:
        return None
    boxes = np.zeros((len(expected), image.size, math.prod(box)), expected.dtype)
    found = np.zeros((len(expected), image.size), expected.dtype)
    for colour in itertools.product(*map(np.unique, colours)):
        chosen = np.zeros(shape, bool)
        chosen[np.ix_(*map(np.equal, colours, colour))] = True
        reached = _reached(np.argwhere(chosen), shape, box)
        own = gram(chosen.astype(float)).reshape(len(expected), -1)[:, reached]
        boxes[:, chosen.ravel()] = own
        found[:, reached] += own * image[chosen][:, None]
    return boxes.reshape(*found.shape, *box) if agrees(found.reshape(expected.shape)) else None


def _column(gram: Gram, shape: Shape, pixel: tuple) -> NDArray:
    """That of this pixel, rolled so that the pixel comes first."""
    impulse = np.zeros(shape)
    impulse[pixel] = 1
    return np.roll(gram(impulse), np.negative(pixel), tuple(range(1, len(shape) + 1)))


def _box(column: NDArray) -> list[int]:
    """The least sizes that hold all of a `_column`."""
    _, *places = np.nonzero(abs(column) > NEGLIGIBLE / 100 * abs(column).max())
    return [
        min(2 * int(np.minimum(own, size - own).max(initial=0)) + 1, size)
        for own, size in zip(places, column.shape[1:], strict=True)
    ]


def _offsets(box: list[int]) -> list[NDArray]:
    return [np.arange(size) - size // 2 for size in box]


def _colours(size: int, box: int) -> NDArray:
    """Along one axis, equal only for places that lie at least `box` apart, also around the end."""
    runs = np.array_split(np.arange(size), size // box)
    return np.concatenate([np.arange(len(run)) for run in runs])


def _reached(pixels: NDArray, shape: Shape, box: list[int]) -> NDArray:
    """The flat indices of the box around each of the `pixels` (pixel, axis)."""
    offsets = np.array(list(itertools.product(*_offsets(box))))
    places = np.moveaxis(pixels[:, None] + offsets, -1, 0)
    return np.ravel_multi_index(tuple(places), shape, mode="wrap")

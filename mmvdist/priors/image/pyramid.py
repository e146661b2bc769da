"""A frame at several scales: of the images, of their local means at half the size, and so on.

The images of each scale are the local means of the last, at every other row and column (Burt and
Adelson, 1983). The prior's precision is the sum of those of all scales. A picture has weights only
on its differences, so the prior is flat along a constant, and shrinks nothing in the coarsest mean.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmvdist import backends
from mmvdist.arrays import Array, LinearMap, Shape, namespace
from mmvdist.priors.image.framelet import ImageFrame
from mmvdist.priors.image.rule import Rule
from mmvdist.priors.image.series import SeriesFrame

SMALLEST = 8  # the rows and columns that a coarser scale has at least


def scales(shape: Shape, most: int) -> list[Shape]:
    """The grid of each scale, from the finest on."""
    half = (*shape[:-2], *(math.ceil(size / 2) for size in shape[-2:]))
    return [shape, *(scales(half, most - 1) if most > 1 and min(half[-2:]) >= SMALLEST else ())]


@lru_cache(8)
def _kept(shape: Shape) -> NDArray:
    """The pixels of a grid that the next scale keeps."""
    return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)[..., ::2, ::2].ravel()


def halved(x: Array, shape: Shape) -> Array:
    """The images of the next scale, from `x` (..., pixel) on a grid of `shape`."""
    backend = backends.of(x)
    means = backend.blur(x.reshape(-1, x.shape[-1]), shape[-1], (1,))
    return backend.gather(means, _kept(shape)).reshape(*x.shape[:-1], -1)


def _add_doubled(coarse: Array, shape: Shape, total: Array) -> Array:
    """`total` plus the transpose of `halved` on `coarse`."""
    backend, images = backends.of(total), total.reshape(-1, math.prod(shape))
    zeros = namespace(images).zeros_like(images)
    spread = backend.scatter_add(coarse.reshape(len(images), -1), _kept(shape), zeros)
    return total + backend.blur(spread, shape[-1], (1,)).reshape(total.shape)


def at_each_scale(x: Array, shapes: Sequence[Shape]) -> list[Array]:
    """`x`, and its images on each coarser grid."""
    found = [x]
    for shape in shapes[:-1]:
        found.append(halved(found[-1], shape))
    return found


@dataclass(frozen=True)
class Pyramid:
    """The frames of all scales, from the finest on. It is itself a frame, as they are."""

    frames: Sequence[ImageFrame | SeriesFrame]

    @classmethod
    def learned(
        cls,
        learn: Callable[..., ImageFrame | SeriesFrame],
        x: Array,
        draw: Array,
        shape: Shape,
        rule: Rule,
    ) -> "Pyramid":
        """With the frames that `learn` makes of each scale's mean, draw, grid and rule."""
        shapes, frames = scales(shape, len(rule.networks)), []
        means, draws = at_each_scale(x, shapes), at_each_scale(draw, shapes)
        for scale in zip(means, draws, shapes, strict=True):
            frames.append(learn(*scale, rule))
            rule = rule.coarser()
        return cls(frames)

    @property
    def shapes(self) -> list[Shape]:
        return [frame.shape for frame in self.frames]

    @property
    def weights(self) -> tuple[Array, ...]:
        return tuple(weights for frame in self.frames for weights in frame.weights)

    def _by_scale(self, rows: tuple[Array, ...]) -> list[tuple[Array, ...]]:
        count = len(rows) // len(self.frames)
        return [rows[first : first + count] for first in range(0, len(rows), count)]

    def with_weights(self, weights: tuple[Array, ...]) -> "Pyramid":
        pairs = zip(self.frames, self._by_scale(weights), strict=True)
        return Pyramid([frame.with_weights(own) for frame, own in pairs])

    def coefficients(self, x: Array) -> tuple[Array, ...]:
        pairs = zip(self.frames, at_each_scale(x, self.shapes), strict=True)
        return tuple(rows for frame, images in pairs for rows in frame.coefficients(images))

    def _added_up(self, terms: list[Array]) -> Array:
        """The transpose of `at_each_scale`."""
        total = terms.pop()
        while terms:
            total = _add_doubled(total, self.shapes[len(terms) - 1], terms.pop())
        return total

    def gram(self, x: Array) -> Array:
        pairs = zip(self.frames, at_each_scale(x, self.shapes), strict=True)
        return self._added_up([frame.gram(images) for frame, images in pairs])

    def noise(self, white: tuple[Array, ...]) -> Array:
        pairs = zip(self.frames, self._by_scale(white), strict=True)
        return self._added_up([frame.noise(own) for frame, own in pairs])

    def preconditioner(self, data_diagonal: Array, data_spectra: Array) -> LinearMap:
        """That of the finest scale, with the diagonals of the others spread over its pixels."""
        by_term = zip(*(frame.diagonals() for frame in self.frames), strict=True)
        diagonals = tuple(self._added_up(list(term)) for term in by_term)
        return self.frames[0].preconditioner(diagonals, data_diagonal, data_spectra)

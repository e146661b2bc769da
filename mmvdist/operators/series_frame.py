"""The frame of a series of images: each one's own edges, and those of their local components.

A series is (vector, part, ..., row, column), where `part` holds a real and maybe an imaginary part.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.operators.algebra import Stack
from mmvdist.operators.base import LinearMap, Operator, Shape
from mmvdist.operators.framelet import BANDS, Framelet
from mmvdist.operators.real_imag import on_real_imag

TILE = 4  # the pixels of a square of this side share one basis


def tile_grid(shape: Shape) -> tuple[int, int]:
    """How many tiles cover an image's rows, and its columns."""
    return math.ceil(shape[-2] / TILE), math.ceil(shape[-1] / TILE)


def to_tiles(images: Array, margin: int, mode: str = "wrap") -> Array:
    """Each image's tiles, each with `margin` pixels around it, as one narrow and tall image.

    With a margin of 1, a 3 × 3 filter gives within each tile what it gives on the image. `mode`
    says how the image continues, as in `numpy.pad`.
    """
    *lead, height, width = images.shape
    (rows, columns), side = tile_grid(images.shape), TILE + 2 * margin
    after = [(n + 1) * TILE - size - margin for n, size in ((rows, height), (columns, width))]
    padded = jnp.pad(images, [(0, 0)] * len(lead) + [(margin, n) for n in after], mode)
    tiles = padded.reshape(-1, rows + 1, TILE, columns + 1, TILE)
    tiles = jnp.concatenate([tiles[:, :-1], tiles[:, 1:, : 2 * margin]], 2)
    tiles = jnp.concatenate([tiles[..., :-1, :], tiles[..., 1:, : 2 * margin]], 4)
    return tiles.swapaxes(2, 3).reshape(*lead, rows * columns * side, side)


def from_tiles(tiles: Array, grid: Shape) -> Array:
    """The images of the shape `grid` that `to_tiles` cut up, without the margins."""
    *lead, _, side = tiles.shape
    rows, columns = tile_grid(grid)
    inside = slice((side - TILE) // 2, (side + TILE) // 2)
    inner = tiles.reshape(-1, rows, columns, side, side)[..., inside, inside]
    images = inner.swapaxes(2, 3).reshape(*lead, rows * TILE, columns * TILE)
    return images[..., : grid[0], : grid[1]]


def on_tiles(values: Array, margin: int) -> Array:
    """One value a pixel, laid out as `to_tiles` lays out images, and zero on all else."""
    tiles = to_tiles(values, 0, "constant").reshape(-1, TILE, TILE)
    tiles = jnp.pad(tiles, [(0, 0), (margin, margin), (margin, margin)])
    return tiles.reshape(*values.shape[:-2], -1, TILE + 2 * margin)


def mix(bases: Array, tiles: Array) -> Array:
    """Σ_k bases[t, c, k] · tiles[k] within each tile t, where k and c count vectors and parts."""
    count, size, _ = bases.shape
    mixed = bases @ tiles.reshape(size, count, -1).swapaxes(0, 1)
    return mixed.swapaxes(0, 1).reshape(tiles.shape)


class Components(Operator, kind="components"):
    """A series in each tile's own orthonormal basis across the vectors, laid out by `to_tiles`."""

    bases: Any  # (tile, component and part, vector and part)
    margin: int = eqx.field(static=True)

    def __init__(self, bases: Array, shape: Shape, margin: int):
        self.bases, self.margin, self.in_shape, self.is_complex = bases, margin, shape, False
        side = TILE + 2 * margin
        self.out_shape = (*shape[:-2], math.prod(tile_grid(shape)) * side, side)

    def forward(self, x: Array) -> Array:
        return mix(self.bases, to_tiles(x, self.margin))


class Dephased(Operator, kind="dephased"):
    """A series with each pixel's `phase` taken out. With None it is left as it is."""

    phase: Any  # (vector, ..., row, column), as numbers of magnitude 1

    def __init__(self, phase: Array | None, shape: Shape):
        self.phase, self.in_shape, self.out_shape, self.is_complex = phase, shape, shape, False

    def _times(self, x: Array, conjugate: bool) -> Array:
        if self.phase is None:
            return x
        factor = self.phase.conj() if conjugate else self.phase
        return on_real_imag(lambda images: factor * images)(x.swapaxes(0, 1)).swapaxes(0, 1)

    def forward(self, x: Array) -> Array:
        return self._times(x, conjugate=True)

    def adjoint(self, y: Array) -> Array:
        return self._times(y, conjugate=False)


class Framelets(Operator, kind="framelets"):
    """The `Framelet` of each image that `inner` gives, as (image, band, part, ...).

    The images are filtered one after the other, so that each stays in the cache.
    """

    inner: Operator
    normals: Any  # (image, 2, ..., row, column)

    def __init__(self, inner: Operator, normals: Array):
        self.inner, self.normals, self.is_complex = inner, normals, False
        count, *shape = inner.out_shape
        self.in_shape, self.out_shape = inner.in_shape, (count, BANDS, *shape)

    def _each(self, function: Callable[..., Array], *arrays: Array) -> Array:
        framelet = Framelet(self.out_shape[2:], self.normals.shape[2:])
        return jax.lax.map(
            lambda own: function(framelet.turned(own[0]), *own[1:]), (self.normals, *arrays)
        )

    def forward(self, x: Array) -> Array:
        return self._each(Framelet.forward, self.inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._each(Framelet.adjoint, y))

    def weighted_gram(self, weights: Array) -> LinearMap:
        def one(framelet: Framelet, weights: Array, image: Array) -> Array:
            return framelet.weighted_gram(weights)(image)

        return lambda x: self.inner.adjoint(self._each(one, weights, self.inner.forward(x)))


class SeriesFrame(Stack, kind="series_frame"):
    """The framelets of a series' own images, and then those of its local components."""

    components: Components  # without margins
    stiffness: Any  # the diagonal of Rᴴ diag(weights) R in those components

    def __init__(self, parts: list[Framelets], components: Components, stiffness: Array):
        super().__init__(parts)
        self.components, self.stiffness = components, stiffness

    def preconditioner(self, data_diagonal: Array, noise_variance: Array) -> LinearMap:
        """The Jacobi preconditioner in the local components, whose variances differ widely."""
        components, grid = self.components, self.in_shape[-2:]
        data = to_tiles(jnp.broadcast_to(data_diagonal, self.in_shape), 0)
        diagonal = mix(components.bases**2, data) + noise_variance * self.stiffness
        return lambda x: from_tiles(mix(components.bases.mT, components @ x / diagonal), grid)

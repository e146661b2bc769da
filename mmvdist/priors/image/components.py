"""A series in each tile's own orthonormal basis across the vectors, and the framelet of that.

The tiles are divided into blocks, and a block goes through all steps while it is in the cache. Its
entries are (pixel of a tile · tile). A series is flat here: (vector · part, pixel).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist import backends
from mmvdist.arrays import Array, LinearMap, namespace

TILE = 4  # the pixels of a square of this side share one basis
BLOCK = 256  # roughly the number of tiles in a block
DETAIL = 30.0  # the weight of the finest detail in the covariance, beside that of the image itself


class Tiling(NamedTuple):
    """Where the entries of each block lie in a flat image."""

    width: int
    grid: tuple[int, int]  # how many tiles cover the image's rows, and its columns
    inner: NDArray  # (block, entry)
    outer: NDArray  # the same with a margin of one pixel around each tile
    is_inside: NDArray  # as `inner`: 0 past the image's edge, or past its last tile
    origins: NDArray  # (pixel): where each lies among all entries of `inner`

    @property
    def layout(self) -> tuple[int, int, int]:
        """That of the patches in a block with margins, as the backends' `analyse` takes it."""
        tiles = self.inner.shape[1] // TILE**2
        return TILE, (TILE + 2) * tiles, tiles

    def on_blocks(self, images: Array) -> Array:
        """(block, ..., entry), from (..., pixel)."""
        flat = backends.of(images).gather(images.reshape(-1, images.shape[-1]), self.inner.ravel())
        return namespace(flat).moveaxis(flat.reshape(*images.shape[:-1], *self.inner.shape), -2, 0)

    def on_pixels(self, values: Array) -> Array:
        """(..., pixel), from (..., block, entry)."""
        flat = backends.of(values).gather(values.reshape(-1, self.inner.size), self.origins)
        return flat.reshape(*values.shape[:-2], -1)


@lru_cache(4)
def tiling_of(pixels: int, width: int) -> Tiling:
    height = pixels // width
    rows, columns = math.ceil(height / TILE), math.ceil(width / TILE)
    blocks = math.ceil(rows * columns / BLOCK)
    # An odd multiple, or the images of a block would all fall on the same lines of the cache.
    per_block = backends.LANES * (math.ceil(rows * columns / blocks / backends.LANES) | 1)
    numbers = np.arange(blocks * per_block).reshape(blocks, 1, 1, per_block)
    offsets = np.arange(-1, TILE + 1)
    row = numbers // columns * TILE + offsets[:, None, None]
    column = numbers % columns * TILE + offsets[:, None]
    outer = (row % height * width + column % width).astype(np.uint32)
    inner = outer[:, 1:-1, 1:-1].reshape(blocks, -1)
    is_inside = ((row < height) & (column < width))[:, 1:-1, 1:-1].reshape(blocks, -1)
    origins = np.empty(pixels, np.uint32)
    origins[inner[is_inside]] = np.flatnonzero(is_inside)
    return Tiling(width, (rows, columns), inner, outer.reshape(blocks, -1), is_inside, origins)


def local_bases(images: Array, parts: int, tiling: Tiling) -> Array:
    """For each tile, the eigenvectors of the covariance around it, as rows from the strongest down.

    The result is (block, row, column, tile). A complex eigenvector gets the phase that makes its
    component most nearly real, and then stands as two real rows: one for each part.
    """
    xp, backend, size = namespace(images), backends.of(images), len(images)
    detail = DETAIL**0.5 * (images - backend.blur(images, tiling.width, (1,)))
    blocks, tiles, used = len(tiling.inner), tiling.layout[2], math.prod(tiling.grid)

    def products(places: Array) -> Array:
        both = [backend.gather(each, places).reshape(size, -1, tiles) for each in (images, detail)]
        samples = xp.concatenate(both, 1).transpose(2, 0, 1).copy()
        return (samples @ samples.mT).reshape(tiles, -1).T

    def bases(covariance: Array) -> Array:
        # These are the covariances of the real parts a and the imaginary parts b.
        by_part = covariance.reshape(-1, parts, size // parts, parts, tiles)
        by_part = by_part.transpose(1, 3, 4, 0, 2)
        if parts == 1:
            return backend.eigenvectors(by_part[0, 0]).T[::-1]
        (aa, ab), (ba, bb) = by_part
        rows = backend.eigenvectors(aa + bb + 1j * (ba - ab)).conj().mT[:, ::-1]
        mean_square = xp.sum(rows @ (aa - bb + 1j * (ba + ab)) * rows, -1, keepdims=True)
        rows = xp.moveaxis(rows * xp.exp(-0.5j * xp.angle(mean_square)), 0, -1)
        real, imaginary = xp.stack([rows.real, -rows.imag], 2), xp.stack([rows.imag, rows.real], 2)
        return xp.stack([real, imaginary], 1).reshape(size, size, tiles)

    covariance = backend.each(products, tiling.inner, axis=1).reshape(size**2, -1)
    covariance = backend.blur(covariance[:, :used], tiling.grid[1], (1, 1))
    covariance = xp.pad(covariance, [(0, 0), (0, blocks * tiles - used)], "edge")
    return backend.each(bases, covariance.reshape(-1, blocks, tiles).swapaxes(0, 1))


@dataclass(frozen=True)
class Components:
    """The local components of a series. Their weights are (block, band, image, entry)."""

    tiling: Tiling
    bases: Array  # as `local_bases` gives them
    normals: Array  # (block, 2, entry)

    def coefficients(self, images: Array, axis: int = 0) -> Array:
        """The bands of the components, with the blocks on `axis`."""
        backend, layout = backends.of(images), self.tiling.layout

        def of_block(places: Array, bases: Array, normal: Array) -> Array:
            mixed = backend.mix(bases, backend.gather(images, places), False)
            return backend.analyse(mixed, normal, *layout)

        return backend.each(of_block, self.tiling.outer, self.bases, self.normals, axis=axis)

    def add_gram(self, images: Array, weights: Array, total: Array) -> Array:
        """`total` plus Rᵀ diag(weights) R `images`."""
        backend = backends.of(images)

        def of_block(bases: Array, normal: Array, places: Array, weights: Array) -> Array:
            mixed = backend.mix(bases, backend.gather(images, places), False)
            return backend.weigh(mixed, weights, normal, *self.tiling.layout)

        return self._add_up(of_block, total, self.tiling.outer, weights)

    def add_noise(self, white: Array, weights: Array, total: Array) -> Array:
        """`total` plus Rᵀ diag(√weights) `white`."""
        backend = backends.of(weights)

        def of_block(bases: Array, normal: Array, white: Array, weights: Array) -> Array:
            # Rounding errors decide an eigenvector's sign. Mixed noise is as white, and ignores it.
            mixed = backend.mix(bases, white.reshape(len(bases), -1).astype(bases.dtype), False)
            bands = weights**0.5 * mixed.reshape(len(bases), len(weights), -1).swapaxes(0, 1)
            return backend.synthesise(backend.asarray(bands), normal, *self.tiling.layout)

        return self._add_up(of_block, total, white, weights)

    def _add_up(self, of_block: Callable[..., Array], total: Array, *arrays: Array) -> Array:
        """`total` (vector, ...) plus the components with margins that `of_block` gives."""
        backend, places = backends.of(total), self.tiling.outer.ravel()

        def unmixed(bases: Array, *items: Array) -> Array:
            return backend.mix(bases, of_block(bases, *items), True)

        found = backend.each(unmixed, self.bases, self.normals, *arrays, axis=1)
        blocks, images = (each.reshape(len(found), -1) for each in (found, total))
        return backend.scatter_add(blocks, places, images).reshape(total.shape)

    def preconditioner(self, of_images: Array, of_components: Array) -> LinearMap:
        """Jacobi's in the components, for a matrix with a diagonal term in each of the bases."""
        backend, tiling = backends.of(of_images), self.tiling

        def invert(places: Array, bases: Array) -> Array:
            mixed = backend.mix(bases**2, backend.gather(of_images, places), False)
            return 1 / (mixed + backend.gather(of_components, places))

        inverses = backend.each(invert, tiling.inner, self.bases)

        def apply(residual: Array) -> Array:
            images = residual.reshape(of_images.shape)

            def of_block(places: Array, bases: Array, inverse: Array) -> Array:
                mixed = backend.mix(bases, backend.gather(images, places), False)
                return backend.mix(bases, inverse * mixed, True)

            found = backend.each(of_block, tiling.inner, self.bases, inverses, axis=1)
            return tiling.on_pixels(found).reshape(residual.shape)

        return apply

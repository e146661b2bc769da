"""The local components of one set of a series' images: `Components` of `operators.series_frame`.

The tiles are divided into blocks, and a block goes through all steps while it is in the cache.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import framelet, threads, tiles
from mmvdist.kernels.lanes import LANES
from mmvdist.kernels.pixels import gather
from mmvdist.methods.cpu.frames import NO_IMAGES, blur
from mmvdist.operators.framelet import BANDS
from mmvdist.operators.series_frame import TILE, tile_grid
from mmvdist.priors.local_covariance import DETAIL

BLOCK = 256  # roughly the number of tiles in a block


class Tiling(NamedTuple):
    """Where the entries of each block lie in a flat image, as (pixel of a tile · tile)."""

    shape: tuple[int, ...]
    inner: NDArray  # (block, TILE² · tile)
    outer: NDArray  # the same with a margin of one pixel
    is_inside: NDArray  # as `inner`: 0 past the image's edge, or past its last tile
    origins: NDArray  # (pixel): where each lies among all entries of `inner`

    @property
    def per_block(self) -> int:
        return self.inner.shape[1] // TILE**2


@lru_cache(4)
def tiling_of(shape: tuple[int, ...]) -> Tiling:
    (height, width), (rows, columns) = shape, tile_grid(shape)
    blocks = math.ceil(rows * columns / BLOCK)
    # An odd multiple, or the images of a block would all fall on the same lines of the cache.
    per_block = LANES * (math.ceil(rows * columns / blocks / LANES) | 1)
    numbers = np.arange(blocks * per_block).reshape(blocks, 1, 1, per_block)
    offsets = np.arange(-1, TILE + 1)
    row = numbers // columns * TILE + offsets[:, None, None]
    column = numbers % columns * TILE + offsets[:, None]
    outer = (row % height * width + column % width).astype(np.uint32)
    inner = outer[:, 1:-1, 1:-1].reshape(blocks, -1)
    is_inside = ((row < height) & (column < width))[:, 1:-1, 1:-1].reshape(blocks, -1)
    origins = np.empty(height * width, np.uint32)
    origins[inner[is_inside]] = np.flatnonzero(is_inside)
    return Tiling(shape, inner, outer.reshape(blocks, -1), is_inside.astype(np.float32), origins)


class Block(NamedTuple):
    """The bases of a block's tiles and their inverses, as in `tiles.mix`, and its edges' normal."""

    bases: NDArray
    inverses: NDArray
    normal: NDArray

    def mixed(self, values: NDArray) -> NDArray:
        """The components of `values` (vector · part, entry)."""
        return _mix(self.bases, values)

    def unmixed(self, values: NDArray) -> NDArray:
        """The inverse of `mixed`, which is also its transpose."""
        return _mix(self.inverses, values)

    def coefficients(self, outer: NDArray) -> NDArray:
        """The framelet (band, image, entry) of the components, from tiles with their margins."""
        bands = np.empty((BANDS, len(outer), self.normal.shape[1]), np.float32)
        self._apply(self.mixed(outer), bands, NO_IMAGES)
        return bands

    def adjoint(self, bands: NDArray) -> NDArray:
        """The transpose of `coefficients`."""
        out = np.zeros((bands.shape[1], (TILE + 2) ** 2 * self.bases.shape[-1]), np.float32)
        self._apply(NO_IMAGES, bands, out)
        return self.unmixed(out)

    def gram(self, outer: NDArray, weights: NDArray) -> NDArray:
        out = np.zeros_like(outer)
        self._apply(self.mixed(outer), weights, out)
        return self.unmixed(out)

    def _apply(self, images: NDArray, bands: NDArray, out: NDArray) -> None:
        per_block = self.bases.shape[-1]
        framelet.apply(images, bands, out, self.normal, TILE, (TILE + 2) * per_block, per_block)

    def diagonal(self, values: NDArray) -> NDArray:
        """The diagonal of the matrix diag(`values`), in the components."""
        of_same_part, of_other_part = self.bases**2, self.bases**2
        of_same_part[:, :, 1], of_other_part[:, :, 0] = 0, 0
        conjugates = values.copy()
        conjugates[1::2] *= -1  # since i · i = −1, and squares must add up
        return _mix(of_same_part, values) + _mix(of_other_part, conjugates)


def _mix(bases: NDArray, values: NDArray) -> NDArray:
    out = np.empty_like(values)
    tiles.mix(bases, values, out)
    return out


def blocks_of(images: NDArray, normal: NDArray, tiling: Tiling) -> list[Block]:
    """The blocks of `images` (vector · part, pixel), with the bases of `local_bases` in JAX."""
    count, per_block, grid = len(images) // 2, tiling.per_block, tile_grid(tiling.shape)
    detail = np.float32(DETAIL**0.5) * (images - blur(images, tiling.shape[1], 1))

    def products(places: NDArray) -> NDArray:
        both = [gather(each, places).reshape(2 * count, -1, per_block) for each in (images, detail)]
        samples = np.ascontiguousarray(np.concatenate(both, 1).transpose(2, 0, 1))
        return (samples @ samples.mT).transpose(1, 2, 0)

    covariance = np.concatenate(threads.each(products, tiling.inner), -1)
    used = covariance[..., : math.prod(grid)]
    used[...] = blur(used, grid[1], 1, 1)

    def block(number: int) -> Block:
        own = covariance[..., number * per_block : (number + 1) * per_block]
        # These are the covariances of the real parts a and the imaginary parts b.
        (aa, ab), (ba, bb) = own.reshape(count, 2, count, 2, -1).transpose(1, 3, 4, 0, 2)
        rows = np.linalg.eigh(aa + bb + 1j * (ba - ab))[1].conj().mT[:, ::-1]
        mean_square = np.sum(rows @ (aa - bb + 1j * (ba + ab)) * rows, -1, keepdims=True)
        rows = np.moveaxis(rows * np.exp(-0.5j * np.angle(mean_square)), 0, -1)
        pair = rows, rows.conj().swapaxes(0, 1)
        bases, inverses = (np.ascontiguousarray(np.stack([b.real, b.imag], 2)) for b in pair)
        return Block(bases, inverses, gather(normal, tiling.inner[number]))

    return threads.each(block, range(len(tiling.inner)))

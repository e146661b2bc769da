"""The primitive `circulant` for complex 2-D images in single precision, by `fourier.transform`.

That kernel takes blocks of eight rows or columns. So an image is packed into such blocks first,
and stays packed while it passes through all coils. If the image does not fill its last block, its
last line is repeated.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import LinearMap, Shape, as_parts
from mmvdist.backends import fourier as by_library
from mmvdist.backends import threads
from mmvdist.backends.numba import fourier
from mmvdist.backends.numba.lanes import LANES
from mmvdist.backends.numba.pixels import gather, multiply

NO_SPECTRUM = np.empty((0, 0, 0), np.float32)


def circulant(spectra: NDArray, shape: Shape, maps: NDArray | None = None) -> LinearMap:
    """As `backends.fourier.circulant`, which takes over for the images that the kernel cannot."""
    general = by_library.circulant(spectra, shape, maps)
    if len(shape) != 2 or spectra.dtype != np.float32:
        return general
    filters = [_Filter(spectrum, shape) for spectrum in spectra]
    packing, unpacking = _packing(shape[0], shape[1], filters[0].by_rows)
    if maps is not None:
        parts = as_parts(maps, 2).reshape(-1, math.prod(shape))
        packed_maps = gather(parts, packing).reshape(*maps.shape[:2], 2, -1)

    def of_vector(own: _Filter, x: NDArray, out: NDArray) -> None:
        images = [gather(np.ascontiguousarray(image), packing) for image in x.swapaxes(0, 1)]
        found = map(own.apply, images) if maps is None else own.through(packed_maps, images)
        for number, image in enumerate(found):
            out[:, number] = gather(image, unpacking)

    def apply(x: NDArray) -> NDArray:
        out = np.empty_like(x)
        threads.each(lambda n: of_vector(filters[n], x[n], out[n]), range(len(x)))
        return out

    return lambda x: apply(np.asarray(x)) if x.shape[1] == 2 else general(x)


class _Filter:
    """One circulant matrix, for packed images (part, pixel)."""

    def __init__(self, spectrum: NDArray, shape: Shape):
        self.shape, self.by_rows = shape, len(spectrum) == 1
        if spectrum.shape[1] == 1:  # the kernel always transforms the rows
            spectrum = np.repeat(spectrum, shape[1], 1)
        self.column_plan, self.row_plan = map(fourier.plan, spectrum.shape)
        down, across = self.column_plan.frequencies, self.row_plan.frequencies
        ordered = spectrum[down][:, across] / spectrum.size
        self.spectrum = np.ascontiguousarray(_in_blocks(ordered), np.float32)

    def through(self, maps: NDArray, images: list[NDArray]) -> list[NDArray]:
        """`apply` to each coil's sum of the `images`, and back. One coil stays in the cache."""
        coil, totals = np.empty_like(images[0]), [np.empty_like(image) for image in images]
        for number, own_maps in enumerate(maps.swapaxes(0, 1)):
            for which, image in enumerate(images):
                multiply(own_maps[which], False, image, which > 0, coil)
            self.apply(coil)
            for which, total in enumerate(totals):
                multiply(own_maps[which], True, coil, number > 0, total)
        return totals

    def apply(self, image: NDArray) -> NDArray:
        """Multiply `image` by the matrix, in place."""
        height, width = self.shape
        if self.by_rows:
            self._filter_rows(image.reshape(2, -1, width, LANES))
            return image
        radices, roots, frequencies = self.column_plan
        columns = image.reshape(2, -1, height, LANES)
        spectra = np.empty((*columns.shape[:2], len(frequencies), LANES), np.float32)
        to_rows, to_columns = _transposition(len(frequencies), width)
        fourier.transform(columns, radices, roots, True, NO_SPECTRUM, False, spectra)
        rows = gather(spectra.reshape(2, -1), to_rows)
        self._filter_rows(rows.reshape(2, -1, width, LANES))
        spectra = gather(rows, to_columns).reshape(spectra.shape)
        fourier.transform(spectra, radices, roots, False, NO_SPECTRUM, True, columns)
        return image

    def _filter_rows(self, rows: NDArray) -> None:
        radices, roots, _ = self.row_plan
        fourier.transform(rows, radices, roots, True, self.spectrum, True, rows)


def _in_blocks(rows: NDArray) -> NDArray:
    """`rows` in blocks of `LANES`, as (block, place along a row, lane)."""
    numbers = np.arange(math.ceil(len(rows) / LANES) * LANES).clip(max=len(rows) - 1)
    return rows[numbers].reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2)


@lru_cache(8)
def _packing(height: int, width: int, by_rows: bool) -> tuple[NDArray, NDArray]:
    """The pixel at each place in blocks of rows or of columns, and the place of each pixel."""
    pixels = np.arange(height * width, dtype=np.uint32).reshape(height, width)
    packing = _in_blocks(pixels if by_rows else pixels.T).ravel()
    unpacking = np.empty(height * width, np.uint32)
    unpacking[packing] = np.arange(len(packing))
    return packing, unpacking


@lru_cache(4)
def _transposition(height: int, width: int) -> tuple[NDArray, NDArray]:
    """The places that turn blocks of columns into blocks of rows, and those that turn them back."""
    to_rows, from_rows = _packing(height, width, True)
    to_columns, from_columns = _packing(height, width, False)
    return from_columns[to_rows], from_rows[to_columns]

"""Circulant matrices on complex images (part, pixel), by `fourier.transform`.

That kernel takes blocks of eight rows or columns. So an image is `packed` into such blocks first,
and stays packed for as long as it can. If the image does not fill its last block, its last line is
repeated.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import fourier
from mmvdist.kernels.lanes import LANES
from mmvdist.kernels.pixels import gather

NO_SPECTRUM = np.empty((0, 0, 0), np.float32)


class Circulant:
    """The matrix with the real eigenvalues `spectrum`, in `fftn` order, for images of `shape`.

    A spectrum of one row holds for all rows, and needs no FFT across them. One that is larger than
    the image stands for a Toeplitz matrix: the image is padded with zeros, and cropped again.
    """

    def __init__(self, spectrum: NDArray, shape: tuple[int, ...]):
        self.shape, self.by_rows = shape, len(spectrum) == 1
        self.column_plan, self.row_plan = map(fourier.plan, spectrum.shape)
        down, across = self.column_plan.frequencies, self.row_plan.frequencies
        ordered = spectrum[down][:, across] / spectrum.size
        self.spectrum = np.ascontiguousarray(_in_blocks(ordered), np.float32)
        self.packing, self.unpacking = _packing(*shape, self.by_rows)

    def packed(self, images: NDArray) -> NDArray:
        return gather(images, self.packing)

    def unpacked(self, images: NDArray) -> NDArray:
        return gather(images, self.unpacking)

    def apply(self, image: NDArray) -> None:
        """Multiply one packed image by the matrix, in place."""
        height, width = self.shape
        radices, roots, frequencies = self.column_plan
        length = len(frequencies)
        if self.by_rows:
            self._filter_rows(image.reshape(2, -1, width, LANES))
            return
        columns = image.reshape(2, -1, height, LANES)
        spectra = np.empty((*columns.shape[:2], length, LANES), np.float32)
        to_rows, to_columns = _transposition(length, width)
        fourier.transform(columns, radices, roots, True, NO_SPECTRUM, False, spectra)
        rows = gather(spectra.reshape(2, -1), to_rows)
        self._filter_rows(rows.reshape(2, -1, width, LANES))
        spectra = gather(rows, to_columns).reshape(spectra.shape)
        fourier.transform(spectra, radices, roots, False, NO_SPECTRUM, True, columns)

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

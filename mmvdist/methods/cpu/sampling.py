"""How each coil's image is measured, on the grid or off it. Coils are on the first axis."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.operators.nufft import NUFFT, to_grid


class OnGrid(NamedTuple):
    # In `fftn` order, and a single row if all are alike. It is complex to spare NumPy a conversion.
    mask: Any
    axes: tuple[int, ...]  # along which the mask varies

    @property
    def spectrum(self) -> NDArray:
        return self.mask.real

    def adjoint(self, y: NDArray) -> NDArray:
        return fft.ifftn(self.mask * y, axes=self.axes, norm="ortho", overwrite_x=True)

    def gram(self, coils: NDArray) -> NDArray:
        """The input is used up."""
        coils = fft.fftn(coils, axes=self.axes, overwrite_x=True)
        coils *= self.mask
        return fft.ifftn(coils, axes=self.axes, overwrite_x=True)


class OffGrid(NamedTuple):
    nufft: NUFFT
    axes: tuple[int, ...] = (-2, -1)

    @property
    def spectrum(self) -> NDArray:
        return self.nufft.nearest

    def adjoint(self, y: NDArray) -> NDArray:
        nufft = self.nufft
        return to_grid(nufft.in_shape, nufft.points, (nufft.weights * y).astype(np.complex64))

    def gram(self, coils: NDArray) -> NDArray:
        """As `NUFFT.gram`, one coil at a time. The input is used up."""
        height, width = self.nufft.in_shape
        # Rows whose length is a power of two would all fall on the same lines of the cache.
        padded = np.empty((2 * height, 2 * width + 8), np.complex64)[:, : 2 * width]
        left = padded[:, :width]
        for coil in coils:
            left[:height], left[height:], padded[:, width:] = coil, 0, 0
            _in_place(fft.fft, left, 0)
            _in_place(fft.fft, padded, 1)
            padded *= self.nufft.toeplitz
            _in_place(fft.ifft, padded, 1)
            _in_place(fft.ifft, left, 0)
            coil[...] = left[:height]
        return coils


def of(sampling: Any) -> OnGrid | OffGrid:
    """From one vector's operator, with its arrays in NumPy."""
    if isinstance(sampling, NUFFT):
        return OffGrid(sampling)
    mask = sampling.mask if -2 in sampling.axes else sampling.mask[:1]
    return OnGrid(mask.astype(np.complex64), sampling.axes)


def _in_place(transform: Any, values: NDArray, axis: int) -> None:
    found = transform(values, axis=axis, overwrite_x=True)
    if not np.may_share_memory(found, values):
        values[...] = found

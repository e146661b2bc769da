"""A Cartesian frame's samples around the echo, as a scan on a coarse grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import Shape, squared
from mmvdist.backends.fourier import blurred_spectrum
from mmvdist.mri.data.acquisition import BY_LINE, Acquisition
from mmvdist.mri.grid import around, squared_radii, subsampled
from mmvdist.mri.physics.sampling import Sampling

MARGIN = 8  # samples
SMOOTH = ("field", "shot_phases")


def band(frame: Acquisition, sizes: Shape, grid: Shape) -> Acquisition:
    """A box of `sizes`, in the middle of a `grid` whose other samples count as not measured."""

    def part(values: NDArray) -> NDArray:
        box = around(values, frame.echo, sizes)
        return box if sizes == grid else around(box, (0, 0), grid)

    pixel = tuple(np.divide(frame.shape, grid) * (frame.pixel or 1))
    by_line = {name: part(values) for name, values in frame.arrays(BY_LINE).items()}
    smooth = {name: subsampled(values, grid) for name, values in frame.arrays(SMOOTH).items()}
    arrays: dict[str, Any] = by_line | smooth
    return Acquisition(part(frame.kspace), part(frame.usable), grid, pixel=pixel, **arrays)


def with_margin(frame: Acquisition, width: int) -> Acquisition:
    """A band of this `width`, on a grid that has room for what maps and turns carry into it."""
    sizes = tuple(min(width, size) for size in frame.shape)
    return band(frame, sizes, tuple(fft.next_fast_len(size + MARGIN) for size in sizes))


def ramp(shape: Shape, echo: Sequence[int]) -> NDArray:
    """The phase that an echo off the middle of the array gives an image, and that a band lacks."""
    rows, columns = ((np.arange(n) - n // 2) * k / n for n, k in zip(shape, echo, strict=True))
    return np.exp(2j * np.pi * np.add.outer(rows, columns)).astype(np.complex64)


def power(band: Acquisition) -> float:
    return float(squared(band.kspace[:, band.pattern]).mean())


def prior(
    band: Acquisition, sampling: Sampling, maps: NDArray, noise: float
) -> tuple[NDArray, NDArray]:
    """Two spectra: `noise` over the image's prior variance, and a preconditioner for its solve.

    That variance is the samples' mean power in rings around the centre.
    """
    sides = np.multiply(band.shape, band.pixel)
    radii = np.sqrt(squared_radii(band.shape, band.pixel)) * sides.min() / 2
    rings = radii[band.pattern].round().astype(int)
    powers = np.bincount(rings, squared(band.kspace[:, band.pattern]).sum(0))
    (known,) = np.nonzero(powers)
    logs = np.interp(radii, known, np.log(powers[known] / np.bincount(rings)[known]))
    weights = fft.ifftshift(noise * np.exp(-logs)).astype(np.float32)
    nearest = blurred_spectrum(sampling.spectra[1], maps)
    return weights, 1 / (nearest + weights)

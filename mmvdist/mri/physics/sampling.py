"""How each coil's image is measured, on the grid or off it: its samples, shots and folds.

Images are (..., *grid), and data are (..., *sampled).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import distance_transform_edt

from mmvdist.arrays import Mask, Shape, last_axes, ratio, squared
from mmvdist.backends.fourier import filtered, gram_spectra, to_grid, to_points
from mmvdist.mri import coverage
from mmvdist.mri.grid import to_images, to_kspace
from mmvdist.uncertainty.held_out import CORE, FOLDS

SEGMENT = 32  # with too few shots to fill the folds, runs of this many samples stand in for them
# A miss counts once for each gap that lies nearest to its sample, within these limits.
LEAST_COUNT, MOST_COUNT = 0.05, 16


class Sampling(ABC):
    """The linear map A from one coil's image to its data.

    Attributes:
        measured: Which entries of the data hold a sample.
        settled: The samples that are not filled in: the measured ones, and any padding of zeros.
        shots: The number of the shot in which each sample was measured, if that is known.
        spectra: Two of AᴴA: the exact one as `filtered` takes it, and the nearest circulant's.
        readout: An axis of the grid that was measured whole, and that the data keep as it is.
    """

    shape: Shape
    measured: Mask
    settled: Mask
    shots: NDArray | None
    spectra: tuple[NDArray, NDArray]
    readout: int | None = None
    is_on_grid = True

    @abstractmethod
    def forward(self, images: NDArray) -> NDArray:
        """A `images`."""

    @abstractmethod
    def adjoint(self, y: NDArray) -> NDArray:
        """Aᴴ y."""

    @abstractmethod
    def from_kspace(self, kspace: NDArray) -> NDArray:
        """The data, from k-space as a scan holds it."""

    @abstractmethod
    def to_kspace(self, y: NDArray) -> NDArray:
        """The inverse of `from_kspace`."""

    @abstractmethod
    def arranged(self, values: NDArray) -> NDArray:
        """`values` for the samples of the scan's k-space, in the order of the data."""

    @abstractmethod
    def weighted_spectrum(self, weights: NDArray) -> NDArray:
        """The first of the `spectra`, for Aᴴ diag(`weights`) A. The weights may be negative."""

    @abstractmethod
    def fold(self, number: int, y: NDArray) -> NDArray:
        """How much a miss counts on each sample of one of the `FOLDS`, and 0 on all others."""

    @abstractmethod
    def without(self, samples: Mask) -> Self:
        """This sampling, had it not measured these `samples`."""

    def by_shot(self, count: int) -> list[Self]:
        """What each of so many shots measured."""
        return [self.without(np.asarray(self.shots) != shot) for shot in range(count)]

    def is_like(self, other: "Sampling") -> bool:
        """Whether both measure the same samples."""
        return np.array_equal(self.spectra[1], other.spectra[1])

    @property
    def is_complete(self) -> bool:
        """Whether the data give the images as they are, so that nothing is left to estimate."""
        return False

    def zero_filled(self, y: NDArray) -> NDArray | None:
        """The images of the measured samples alone, if those can be put back into an estimate."""
        return None

    def gaps(self, images: NDArray) -> NDArray:
        """The part of estimated `images` that is added to any `zero_filled` ones."""
        return images


@dataclass(frozen=True)
class OnGrid(Sampling):
    """The DFT, without shifts and without a transform along a whole readout.

    That differs from the scan's k-space by a unitary map, which keeps the noise white. Masks and
    data are in `fftn` order.
    """

    measured: Mask
    acquired: Mask  # also what `without` has left out, so that the lines keep their direction
    padding: Mask
    readout: int | None
    shots: NDArray | None = None

    @classmethod
    def of(
        cls,
        patterns: Sequence[Mask],
        padding: Mask,
        shots: Sequence[NDArray | None] = (),
        varying: Collection[int] | None = None,
    ) -> list["OnGrid"]:
        """For frames with these centred `patterns` and `shots`. All their data have one layout.

        Along the `varying` axes the samples differ, if only in their shot or their time. By default
        the `patterns` tell those.
        """
        varying = coverage.varying_axes(*patterns) if varying is None else varying
        whole = [axis for axis in last_axes(padding.ndim) if axis not in varying]
        readout, padding = whole[-1] if whole else None, fft.ifftshift(padding)
        numbers = [None if own is None else fft.ifftshift(own) for own in shots]
        pairs = zip_longest(map(fft.ifftshift, patterns), numbers)
        return [cls(mask, mask, padding, readout, own) for mask, own in pairs]

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.measured.shape

    @property
    def axes(self) -> list[int]:
        """Those along which the data are transformed."""
        return [axis for axis in last_axes(len(self.shape)) if axis != self.readout]

    @cached_property
    def settled(self) -> Mask:  # type: ignore[override]
        return self.measured | self.padding

    @cached_property
    def spectra(self) -> tuple[NDArray, NDArray]:  # type: ignore[override]
        return (self._spectrum(self.measured),) * 2

    def _spectrum(self, mask: Mask) -> NDArray:
        return (mask if self.readout is None else mask.take([0], self.readout)).astype(np.float32)

    @cached_property
    def line_axis(self) -> int | None:
        """The axis along which lines were measured. With None, each sample stands alone."""
        return self.readout or coverage.line_axis(fft.fftshift(self.acquired))

    def _by_line(self, values: NDArray) -> NDArray:
        """The sum of `values` over each line, with the centre of k-space in the middle."""
        axis = () if self.line_axis is None else self.line_axis
        return fft.fftshift(values.sum(axis, keepdims=True))

    def forward(self, images: NDArray) -> NDArray:
        return self.measured * fft.fftn(images, axes=self.axes, norm="ortho")

    def adjoint(self, y: NDArray) -> NDArray:
        return fft.ifftn(self.measured * y, axes=self.axes, norm="ortho", overwrite_x=True)

    def from_kspace(self, kspace: NDArray) -> NDArray:
        return self.forward(to_images(kspace, last_axes(len(self.shape))))

    def to_kspace(self, y: NDArray) -> NDArray:
        return fft.fftshift(self.measured) * to_kspace(self.adjoint(y), last_axes(len(self.shape)))

    def arranged(self, values: NDArray) -> NDArray:
        return fft.ifftshift(values)

    def weighted_spectrum(self, weights: NDArray) -> NDArray:
        return self._spectrum(self.measured * weights)

    def fold(self, number: int, y: NDArray) -> NDArray:
        """Neighbouring lines take turns, so that a fold's gaps are like the scan's own."""
        lines, power = self._by_line(self.measured) > 0, self._by_line(squared(y).sum(0))
        held = lines & (lines.cumsum().reshape(lines.shape) % FOLDS == number)
        core = CORE ** np.count_nonzero(np.array(lines.shape) > 1)
        held.flat[np.argsort(power, None)[-core:]] = False
        nearest = distance_transform_edt(~lines, return_distances=False, return_indices=True)
        gaps = np.zeros(lines.shape, np.float32)
        np.add.at(gaps, tuple(nearest), ~lines & ~coverage.padding(lines))
        return fft.ifftshift(np.broadcast_to(held * gaps.clip(LEAST_COUNT, MOST_COUNT), self.shape))

    def without(self, samples: Mask) -> Self:
        return replace(self, measured=self.measured & ~samples)

    @property
    def is_complete(self) -> bool:
        return bool(self.settled.all())

    def zero_filled(self, y: NDArray) -> NDArray:
        return self.adjoint(y)

    def gaps(self, images: NDArray) -> NDArray:
        return filtered(self._spectrum(~self.settled), images, len(self.shape))


@dataclass(frozen=True)
class OffGrid(Sampling):
    """The DFT at `points` (*sampled, axis), times `weights`. Readouts lie on the last one."""

    shape: Shape
    points: NDArray
    weights: NDArray
    shots: NDArray | None = None

    is_on_grid = False

    @cached_property
    def measured(self) -> Mask:  # type: ignore[override]
        return self.weights != 0

    @property
    def settled(self) -> Mask:  # type: ignore[override]
        return self.measured

    @cached_property
    def spectra(self) -> tuple[NDArray, NDArray]:  # type: ignore[override]
        return gram_spectra(self.shape, self.points, self.weights)

    def forward(self, images: NDArray) -> NDArray:
        return self.weights * np.asarray(to_points(self.shape, self.points, images))

    def adjoint(self, y: NDArray) -> NDArray:
        return np.asarray(to_grid(self.shape, self.points, self.weights * y))

    def from_kspace(self, kspace: NDArray) -> NDArray:
        return self.weights * kspace

    def to_kspace(self, y: NDArray) -> NDArray:
        return ratio(1, self.weights) * y

    def arranged(self, values: NDArray) -> NDArray:
        return values

    def weighted_spectrum(self, weights: NDArray) -> NDArray:
        return gram_spectra(self.shape, self.points, self.weights * np.sqrt(weights + 0j))[0]

    def fold(self, number: int, y: NDArray) -> NDArray:
        has_enough = math.prod(self.weights.shape[:-1]) >= 2 * FOLDS
        length = self.weights.shape[-1] if has_enough else SEGMENT
        runs = np.arange(self.weights.size).reshape(self.weights.shape) // length
        return (runs % FOLDS == number).astype(np.float32)

    def without(self, samples: Mask) -> Self:
        return replace(self, weights=self.weights * ~samples)

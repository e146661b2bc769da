"""The samples of one image, in memory, and what they offer for calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, Shape, last_axes
from mmvdist.mri import coverage
from mmvdist.mri.data import spikes
from mmvdist.mri.data.centre import LARGEST, Centre, box_at, find_centre, find_echo
from mmvdist.mri.data.gridding import density, least_squares
from mmvdist.mri.grid import cropped, squared_radii, to_images, to_kspace
from mmvdist.mri.physics.sampling import OffGrid, OnGrid, Sampling

NEAR = 0.87  # a grid point counts as measured if a sample lies within this many steps of it
OUTER = 0.1  # the share of the samples, furthest from the centre, that stands in for a noise scan


@dataclass(frozen=True)
class Acquisition:
    """The k-space of one slice, volume or frame, with all that was read beside it."""

    kspace: NDArray  # (coil, *sampled), zero where nothing was measured
    pattern: Mask  # (*sampled)
    shape: Shape  # of the image
    trajectory: NDArray | None = None  # (*sampled, axis); None on a Cartesian grid
    reference: NDArray | None = None  # calibration lines that were acquired apart, as `kspace`
    maps: NDArray | None = None  # the user's sensitivities, (set, coil, *shape)
    spikes: Mask | None = None  # samples of `pattern` that are now zero, and not to be used

    def without_spikes(self) -> "Acquisition":
        if (found := spikes.find(self.kspace, self.pattern)) is None:
            return self
        return replace(self, kspace=self.kspace * ~found, spikes=found)

    @property
    def usable(self) -> Mask:
        """The samples that the image must fit. Calibration uses `pattern`, which keeps spikes."""
        return self.pattern if self.spikes is None else self.pattern & ~self.spikes

    @property
    def axes(self) -> tuple[int, ...]:
        return last_axes(len(self.shape))

    @cached_property
    def sample_weights(self) -> NDArray:
        """The weight of each sample off the grid: those that crowd into one cell count as one.

        Where shots cross they disagree by far more than the noise, through delays and decay.
        """
        assert self.trajectory is not None
        return self.usable / np.sqrt(density(self.trajectory, self.pattern, self.shape).clip(1))

    def outskirts(self) -> NDArray:
        """(coil, sample): the measured samples furthest out, which hold the least signal."""
        trajectory = self.trajectory
        distance = squared_radii(self.shape) if trajectory is None else (trajectory**2).sum(-1)
        edge = np.quantile(distance[self.pattern], 1 - OUTER, method="lower")
        return self.kspace[:, self.pattern & (distance >= edge)]

    @cached_property
    def echo(self) -> tuple[int, ...]:
        """The offset of the echo from the middle of a Cartesian grid."""
        return find_echo(self.kspace)

    @cached_property
    def centre(self) -> Centre:
        """The calibration region: the scan's own, or that of its reference lines if larger."""
        if self.reference is None or self.trajectory is not None:
            return self.own_centre
        pattern, echo = coverage.measured(self.reference), find_echo(self.reference)
        boxes = self.own_centre, find_centre(self.reference, pattern, echo)
        return max(boxes, key=lambda box: box.values.size)

    @cached_property
    def own_centre(self) -> Centre:
        """`centre` without reference lines, whose phase may differ from the image's."""
        if self.trajectory is not None:
            return self._gridded_centre(self.trajectory)
        return find_centre(self.kspace, self.pattern, self.echo)

    def _gridded_centre(self, trajectory: NDArray) -> Centre:
        """The grid that fits the central samples best, as far out as they determine it."""
        from scipy.spatial import KDTree

        sizes = tuple(min(n, LARGEST[len(self.shape)]) for n in self.shape)
        zeros = (0,) * len(sizes)
        places = trajectory * np.divide(self.shape, sizes)
        inside = self.pattern & (abs(places) < 0.5).all(-1)
        if not inside.any():
            return Centre(np.zeros((len(self.kspace), *zeros), np.complex64), zeros)
        points, samples = places[inside], self.kspace[:, inside].astype(complex)
        weights = self.sample_weights[inside] ** 2
        grid = np.moveaxis(np.indices(sizes), 0, -1) - np.array(sizes) // 2
        kspace = to_kspace(least_squares(sizes, points, weights, samples, 1e-2, 30), self.axes)
        determined = KDTree(points * sizes).query(grid)[0] <= NEAR
        return box_at(kspace.astype(np.complex64), determined, zeros)

    def without_oversampling(self, sizes: Shape) -> "Acquisition":
        """With the field of view cut to `sizes` along each axis that was measured in full."""
        found = self
        for axis, size in zip(self.axes, sizes, strict=True):
            if size < self.shape[axis] and not np.diff(self.usable, axis=axis).any():
                found = found._cut(axis, size)
        return found

    def _cut(self, axis: int, size: int) -> "Acquisition":
        shape = list(self.shape)
        shape[axis] = size

        def cut(kspace: NDArray) -> NDArray:
            return to_kspace(cropped(to_images(kspace, [axis]), shape), [axis])

        reference = None if self.reference is None else cut(self.reference)
        maps = None if self.maps is None else cropped(self.maps, shape)
        pattern = cropped(self.pattern, shape)
        return Acquisition(cut(self.kspace), pattern, pattern.shape, None, reference, maps)

    def has_lines_along_rows(self) -> bool:
        """Whether rows are whole or missing, so that only the slow axis needs FFTs."""
        varying = [axis for axis in self.axes if np.diff(self.usable, axis=axis).any()]
        return self.trajectory is None and varying == [-2]

    def transposed(self) -> "Acquisition":
        """A Cartesian acquisition with its last two axes swapped."""
        kspace, pattern = self.kspace.mT, self.pattern.mT
        reference, maps, spikes = (
            None if array is None else array.mT
            for array in (self.reference, self.maps, self.spikes)
        )
        return Acquisition(kspace, pattern, pattern.shape, None, reference, maps, spikes)


def samplings(frames: Sequence[Acquisition]) -> Sequence[Sampling]:
    """What each coil measures of its image, in each of the frames."""
    if frames[0].trajectory is None:
        padding = coverage.padding(np.any([one.pattern for one in frames], 0))
        return OnGrid.of([one.usable for one in frames], padding)
    return [OffGrid(one.shape, np.asarray(one.trajectory), one.sample_weights) for one in frames]

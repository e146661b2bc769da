"""The samples of one image, in memory, and what they offer for calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, Shape, last_axes
from mmvdist.mri import coverage
from mmvdist.mri.data import spikes
from mmvdist.mri.data.centre import (
    LARGEST,
    Centre,
    box_at,
    centre_of,
    find_centre,
    find_echo,
    hole_in,
)
from mmvdist.mri.data.gridding import density, least_squares, sample_steps
from mmvdist.mri.grid import cropped, squared_radii, to_images, to_kspace
from mmvdist.mri.physics.moving import Movement

NEAR = 0.87  # a grid point counts as measured if a sample lies within this many steps of it
OUTER = 0.1  # the share of the samples, furthest from the centre, that stands in for a noise scan
# The arrays of an acquisition that hold k-space, and those that tell its lines apart.
SPECTRA, BY_LINE = ("kspace", "reference", "overlapping"), ("shots", "backwards", "times")
ARRAYS = (*SPECTRA, *BY_LINE, "pattern", "spikes", "reference_backwards", "maps", "field")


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
    shots: NDArray | None = None  # (*sampled): the number of each sample's shot, if that is known
    pixel: tuple[float, ...] = ()  # its size along each axis; 1 if that is not known
    lines_left_out: int = 0  # as disturbed; `pattern` lacks them
    vector: int = 0  # its number in a series
    movements: Sequence[Movement] = ()  # of the object in each shot, if it moved
    shot_phases: NDArray | None = None  # (shot, *shape), in radians, if they are not constant
    backwards: Mask | None = None  # the samples of EPI that were read so, while they have a ghost
    reference_backwards: Mask | None = None  # likewise, if `reference` is EPI too
    overlapping: NDArray | None = None  # the `reference` of each slice that was excited with this
    field: NDArray | None = None  # (*shape): its offset from resonance, in Hz
    times: NDArray | None = None  # (*sampled), in seconds; only beside a `field`

    def without_spikes(self) -> "Acquisition":
        if (found := spikes.find(self.kspace, self.pattern)) is None:
            return self
        return replace(self, kspace=self.kspace * ~found, spikes=found)

    def without_lines(self, lines: NDArray, line_axis: int | None = None) -> "Acquisition":
        """With gaps at these places of a Cartesian plane."""
        if not lines.size:
            return self
        is_kept = np.ones(self.shape, bool)
        np.moveaxis(is_kept, line_axis or self.line_axis or -1, 1)[lines] = False
        kspace, pattern = self.kspace * is_kept, self.pattern & is_kept
        count = self.lines_left_out + len(lines)
        return replace(self, kspace=kspace, pattern=pattern, lines_left_out=count)

    @property
    def usable(self) -> Mask:
        """The samples that the image must fit. Calibration uses `pattern`, which keeps spikes."""
        return self.pattern if self.spikes is None else self.pattern & ~self.spikes

    @property
    def axes(self) -> tuple[int, ...]:
        return last_axes(len(self.shape))

    @property
    def shot_count(self) -> int:
        return 0 if self.shots is None else int(self.shots.max()) + 1

    @cached_property
    def own_shots(self) -> NDArray:
        """The numbers of those that have any samples."""
        if self.shots is None:
            return np.zeros(0, int)
        return np.flatnonzero(np.bincount(self.shots[self.usable]))

    @cached_property
    def central_shot(self) -> int:
        """The shot of the measured sample that lies nearest to the centre of k-space."""
        if self.shots is None:
            return 0
        return int(self.shots.flat[np.where(self.usable, self.squared_radii(), np.inf).argmin()])

    def by_shot(self, shots: NDArray | None = None) -> list["Acquisition"]:
        """What each of these `shots` measured, or each of its own."""
        masks = (self.shots == shot for shot in (self.own_shots if shots is None else shots))
        return [
            replace(self, kspace=self.kspace * own, pattern=self.pattern & own) for own in masks
        ]

    def hole(self) -> float:
        """How far the nearest sample lies from the centre of k-space, in steps of the grid."""
        if self.trajectory is not None:
            return float(np.linalg.norm(self.trajectory[self.pattern] * self.shape, axis=-1).min())
        return hole_in(self.pattern, self.echo)

    def squared_radii(self) -> NDArray:
        """Of each sample from the centre of k-space, in cycles per pixel."""
        trajectory = self.trajectory
        return squared_radii(self.shape) if trajectory is None else (trajectory**2).sum(-1)

    @cached_property
    def steps(self) -> NDArray:
        return sample_steps(np.asarray(self.trajectory))

    @cached_property
    def sample_weights(self) -> NDArray:
        """The weight of each sample off the grid: those that crowd into one cell count as one.

        Where shots cross they disagree by far more than the noise, through delays and decay.
        """
        assert self.trajectory is not None
        return self.usable / np.sqrt(density(self.trajectory, self.pattern, self.shape).clip(1))

    def outskirts(self) -> NDArray:
        """(coil, sample): the measured samples furthest out, which hold the least signal."""
        distance = self.squared_radii()
        edge = np.quantile(distance[self.pattern], 1 - OUTER, method="lower")
        return self.kspace[:, self.pattern & (distance >= edge)]

    @cached_property
    def echo(self) -> tuple[int, ...]:
        """The offset of the echo from the middle of a Cartesian grid."""
        return find_echo(self.kspace)

    @cached_property
    def centre(self) -> Centre:
        """The calibration region: that of the reference lines if it is larger, or safer."""
        if self.reference is None or self.trajectory is not None:
            return self.own_centre
        separate = centre_of(self.reference)
        may_be_spoiled = self.backwards is not None or len(self.own_shots) > 1
        if self.overlapping is not None or (may_be_spoiled and separate.is_enough(self.shape)):
            return separate
        return max(self.own_centre, separate, key=lambda box: box.values.size)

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
            if size < self.shape[axis] and axis not in self.varying_axes:
                found = found._cut(axis, size)
        return found

    def _cut(self, axis: int, size: int) -> "Acquisition":
        shape = list(self.shape)
        shape[axis] = size

        def cut(kspace: NDArray) -> NDArray:
            return to_kspace(cropped(to_images(kspace, [axis]), shape), [axis])

        arrays: dict[str, Any] = {
            name: cut(values) if name in SPECTRA else cropped(values, shape)
            for name, values in self.arrays(ARRAYS).items()
        }
        return replace(self, shape=tuple(shape), **arrays)

    def arrays(self, names: Sequence[str]) -> dict[str, Any]:
        """Those of these that it has."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @cached_property
    def varying_axes(self) -> list[int]:
        """Those of a Cartesian grid along which the samples change, or how they were taken."""
        return coverage.varying_axes(self.usable, *self.arrays(BY_LINE).values())

    @property
    def line_axis(self) -> int | None:
        """The axis of a Cartesian grid along which the lines run, if it has any."""
        whole = [axis for axis in self.axes if axis not in self.varying_axes]
        if whole:
            return whole[-1]
        axis = coverage.line_axis(self.usable)
        return None if axis is None else axis - len(self.shape)

    def has_lines_along_rows(self) -> bool:
        """Whether rows are whole or missing, so that only the slow axis needs FFTs."""
        return self.trajectory is None and self.varying_axes == [-2]

    def transposed(self) -> "Acquisition":
        """A Cartesian acquisition with its last two axes swapped."""
        arrays = {name: values.mT for name, values in self.arrays(ARRAYS).items()}
        pixel = (*self.pixel[:-2], *self.pixel[:-3:-1])
        return replace(self, shape=self.pattern.mT.shape, pixel=pixel, **arrays)

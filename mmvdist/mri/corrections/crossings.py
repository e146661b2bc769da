"""The fit off the grid, where shots cross near the centre of k-space and must agree there.

It needs no sensitivities. Each coil has a coarse image of its own, and all share a variance for
each pixel, which learns where the object lies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import squared
from mmvdist.mri.corrections.fit import COILS, LEAST_NOISE, Fit, strongest, white
from mmvdist.mri.corrections.regression import Jacobian, Regression
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Term, applied

SIDE = {2: 13, 3: 9}  # of the coarse images, by the number of axes
# They span what the readout sees, with some room, but within these times the field of view.
ROOM, WIDTHS = 1.15, (1.15, 2.0)
MOST_SAMPLES = 8000  # in a band. With more, shots are left out evenly
FIRST_NOISE = 1e-3  # as a share of the samples' mean power
EMPTY = 1e-3  # the least variance of a pixel, over the largest


@dataclass(frozen=True, kw_only=True)
class CrossingsFit(Fit):
    images: NDArray | None = None  # (coil, *grid)

    clear = 1.25  # few samples near the centre decide, and a beating heart spoils them alike

    @classmethod
    def of(cls, frame: Acquisition) -> Self | None:
        """The start, or None if no shots meet at the centre of k-space with any signal."""
        if frame.hole() > 1 or (band := _band(frame)) is None:
            return None
        return cls(band=band, shots=frame.shot_count, noise=FIRST_NOISE)

    def _regression(self) -> tuple[Regression, NDArray]:
        """That of the next step, and its data."""
        band, weights = applied(self.terms, self.band), self.band.sample_weights[self.band.pattern]
        points = np.asarray(band.trajectory)[band.pattern].T
        waves = (
            np.exp(-2j * np.pi * np.outer(along, np.arange(size) - size // 2))
            for along, size in zip(points, band.shape, strict=True)
        )
        basis = reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(len(a), -1), waves)
        data, variances = band.kspace[:, band.pattern] * weights, np.ones(band.shape)

        def measure(images: NDArray) -> NDArray:
            samples = np.zeros(band.kspace.shape, complex)
            samples[:, band.pattern] = images.reshape(len(images), -1) @ basis.T
            return samples

        jacobian = None
        if self.images is not None:
            variances = gaussian_filter(squared(self.images).sum(0), 1.0)
            variances += EMPTY * variances.max()
        if self.images is not None and self.terms:
            changes = [
                [one[:, band.pattern] * weights for one in term.changes(band, measure, self.images)]
                for term in self.terms
            ]
            shots = np.asarray(band.shots)[band.pattern]
            jacobian = Jacobian(self.terms, changes, shots)
            data = data + jacobian.forward(jacobian.values)
        # The pixels' variances add up to the samples' power, which is about 1.
        ridge = self.noise * variances.sum() / variances.ravel()
        return Regression(basis * weights[:, None], ridge, jacobian, self.noise), data

    def step(self) -> Self:
        regression, data = self._regression()
        images, values, left = regression.fit(data)
        misfit = float(squared(left).sum())
        freedom = max(2 * (data.size - len(data) * regression.used) - len(values), 1.0)
        fit = replace(
            self,
            images=images.reshape(-1, *self.band.shape),
            noise=max(misfit / freedom, LEAST_NOISE),
            freedom=freedom,
            change=np.inf if self.terms else 0.0,
        )
        if (jacobian := regression.jacobian) is None:
            return fit
        move = values - jacobian.values
        change = float(move @ regression.information @ move) / (fit.noise * freedom)
        return replace(fit, terms=jacobian.terms_at(values), change=change)

    def deviations(self, random: np.random.Generator, count: int) -> Iterator[Sequence[Term]]:
        regression, data = self._regression()
        assert regression.jacobian is not None
        for _ in range(count):
            errors = regression.fit(self.noise**0.5 * white(random, data))[1]
            yield regression.jacobian.terms_at(errors)


def _band(frame: Acquisition) -> Acquisition | None:
    """The samples that coarse images can fit, in a few virtual coils, at a mean power of 1."""
    rank, trajectory = len(frame.shape), np.asarray(frame.trajectory)
    step = np.median(np.linalg.norm(frame.steps[frame.usable] * frame.shape, axis=-1))
    size, width = SIDE[rank], np.clip(ROOM / (step or 1), *WIDTHS)
    radius = size / (2 * width) - 1  # in steps of the scan's own grid
    inside = frame.usable & (squared(trajectory * np.array(frame.shape, "f4")).sum(-1) <= radius**2)
    if not frame.kspace[:, inside].any():
        return None
    rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
    rows = rows[:: math.ceil(inside.sum() / MOST_SAMPLES)]
    box = np.ix_(rows, np.arange(max(columns[0] - 1, 0), min(columns[-1] + 2, inside.shape[1])))
    pattern, kspace = inside[box], frame.kspace[:, box[0], box[1]].astype(complex)
    kspace = strongest(kspace, COILS, kspace[:, pattern])
    scale = np.multiply(frame.shape, width / size)
    return Acquisition(
        kspace / (math.sqrt(squared(kspace[:, pattern]).mean()) or 1),
        pattern,
        (size,) * rank,
        trajectory[box] * scale,
        shots=np.asarray(frame.shots)[box],
        pixel=tuple(scale * (frame.pixel or 1)),
    )

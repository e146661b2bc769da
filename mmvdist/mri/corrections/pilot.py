"""A quick, rough image of a Cartesian frame, whose residuals show which faults are worth a fit.

It has all lines but only the middle of each, and one set of maps for a slice,
since a second would take up ghosts.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import dot
from mmvdist.backends.fourier import filtered
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.corrections import bands
from mmvdist.mri.corrections.choice import BY_CHANCE
from mmvdist.mri.corrections.regression import Jacobian
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.grid import subsampled
from mmvdist.mri.terms.term import Term

SAMPLES = 24  # of each line
POINTS = 64  # the side of the band, for a frame that has no lines
NOISE = 1e-4  # that the image's prior assumes, as a share of the samples' mean power
ACCURACY = Accuracy(1e-4, 12)


class Pilot:
    """The `maps` (slice, coil, *grid) are in the virtual coils that `mixing` makes."""

    def __init__(
        self,
        frame: Acquisition,
        mixing: NDArray,
        maps: NDArray,
        samples: int = SAMPLES,
        noise: float = NOISE,
    ):
        line_axis = frame.line_axis
        self.frame, self.mixing, self.maps, self.line_axis = frame, mixing, maps, line_axis
        sizes = np.minimum(frame.shape, POINTS) if line_axis is None else np.array(frame.shape)
        if line_axis is not None:
            sizes[line_axis] = min(samples, sizes[line_axis])
        band = bands.band(frame, tuple(sizes), tuple(sizes))
        self.band = band = replace(band, kspace=np.tensordot(mixing, band.kspace, 1))
        maps = subsampled(maps, band.shape) * bands.ramp(band.shape, frame.echo).conj()
        self.model = encoding([band], maps)
        (self.sampling,) = self.model.samplings
        self.y = self.sampling.from_kspace(band.kspace)
        prior, inverse = bands.prior(band, self.sampling, maps[0], noise * bands.power(band))
        self.system = System(
            lambda x: self.model.adjoint(self.model.forward(np.asarray(x))) + filtered(prior, x, 2),
            lambda residual: filtered(inverse, residual, 2),
        )

    def image_of(self, y: NDArray, accuracy: Accuracy = ACCURACY) -> NDArray:
        """The stack that fits any data `y` on the band."""
        right = self.model.adjoint(y[None])
        return np.asarray(conjugate_gradients(self.system, right, None, accuracy)[0])[0]

    @cached_property
    def image(self) -> NDArray:
        return self.image_of(self.y)

    @cached_property
    def fit(self) -> NDArray:
        return self.model.forward_of(0, self.image)

    @cached_property
    def misfit(self) -> float:
        return float(dot(self.y - self.fit, self.y - self.fit))

    def of(self, frame: Acquisition) -> "Pilot":
        return Pilot(frame, self.mixing, self.maps)

    @cached_property
    def _measured(self) -> NDArray:
        """The places of the band's lines."""
        return np.flatnonzero(self.band.pattern.any(self.line_axis))

    @property
    def lines(self) -> NDArray:
        """The places of those lines on the frame's grid."""
        return self._measured + self.frame.echo[1 - (self.line_axis or 0) % 2]

    @cached_property
    def by_line(self) -> tuple[NDArray, NDArray]:
        """The data and their fit, as (coil, line, sample)."""
        centred = (fft.fftshift(data, (1, 2)) for data in (self.y, self.fit))
        y, fit = (np.moveaxis(data, self.line_axis or -1, 2)[:, self._measured] for data in centred)
        return y, fit

    def suggests(self, kinds: Sequence[type[Term]]) -> bool:
        """Whether such terms explain far more of the residuals than chance would."""
        measured = self.sampling.measured

        def measure(stack: NDArray) -> NDArray:
            return self.model.forward_of(0, stack)[:, measured]

        terms = [kind.at_zero(self.band, self.frame.shot_count) for kind in kinds]
        changes = [term.changes(self.band, measure, self.image) for term in terms]
        shots, left = np.asarray(self.sampling.shots)[measured], (self.y - self.fit)[:, measured]
        jacobian = Jacobian(terms, changes, shots)
        scores = jacobian.adjoint(left)
        removed = scores @ np.linalg.lstsq(jacobian.gram(), scores)[0]
        return bool(removed / len(scores) > BY_CHANCE * self.misfit / (2 * left.size))

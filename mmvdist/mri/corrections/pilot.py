"""A quick, rough image of a Cartesian frame, whose residuals show which faults are worth a fit.

It has all lines but only the middle of each, and one set of maps, since a second would take up
ghosts.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import dot
from mmvdist.backends.fourier import filtered
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.corrections import bands
from mmvdist.mri.corrections.regression import Jacobian
from mmvdist.mri.corrections.term import Term
from mmvdist.mri.data.acquisition import Acquisition, encoding
from mmvdist.mri.grid import subsampled

SAMPLES = 24  # of each line
POINTS = 64  # the side of the band, for a frame that has no lines
NOISE = 1e-4  # that the image's prior assumes, as a share of the samples' mean power
ACCURACY = Accuracy(1e-4, 12)


class Pilot:
    """The `frame` and its `maps` (coil, *grid) are in the same virtual coils."""

    def __init__(self, frame: Acquisition, maps: NDArray, line_axis: int | None):
        sizes = np.minimum(frame.shape, POINTS) if line_axis is None else np.array(frame.shape)
        if line_axis is not None:
            sizes[line_axis] = min(SAMPLES, sizes[line_axis])
        self.band = band = bands.band(frame, tuple(sizes), tuple(sizes))
        self.shots = frame.shot_count
        maps = subsampled(maps, band.shape) * bands.ramp(band.shape, frame.echo).conj()
        self.model = encoding([band], maps[None])
        (self.sampling,) = self.model.samplings
        y = self.sampling.from_kspace(band.kspace)[None]
        prior, inverse = bands.prior(band, self.model, NOISE * bands.power(band))
        system = System(
            lambda x: self.model.adjoint(self.model.forward(x)) + filtered(prior, x, 2),
            lambda residual: filtered(inverse, residual, 2),
        )
        self.image = conjugate_gradients(system, self.model.adjoint(y), None, ACCURACY)[0]
        self.y, self.fit = y[0], self.model.forward(self.image)[0]

    def explained(self, kinds: Sequence[type[Term]]) -> tuple[float, float]:
        """The share of the residuals that such terms explain, and the share that chance would."""
        measured = self.sampling.measured

        def measure(stack: NDArray) -> NDArray:
            return self.model.forward(stack[None])[0][:, measured]

        terms = [kind.at_zero(self.band, self.shots) for kind in kinds]
        changes = [term.changes(self.band, measure, self.image[0]) for term in terms]
        shots, left = np.asarray(self.sampling.shots)[measured], (self.y - self.fit)[:, measured]
        jacobian = Jacobian(terms, changes, shots)
        scores = jacobian.adjoint(left)
        removed = scores @ np.linalg.lstsq(jacobian.gram(), scores)[0]
        return float(removed / (dot(left, left) or 1)), len(scores) / (2 * left.size)

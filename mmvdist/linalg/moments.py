"""The statistics of a Gaussian posterior, from which θ and the noise level are learned."""

from typing import NamedTuple

from mmvdist.arrays import Array, Scalar
from mmvdist.reductions import ABSENT, Max, Sum


class Moments(NamedTuple):
    """Sums over the vectors and their real components. A method leaves out what it does not need.

    `misfit` and `fit` are over the noise variances that the groups state. With u = x − mean:
    """

    energy: Sum[Array] = ABSENT  # |R mean|², one number a row
    misfit: Sum[Scalar] = ABSENT  # ‖y − F mean‖²
    change: Max[Scalar] = ABSENT  # the relative change of a vector's mean in this round
    residual: Max[Scalar] = ABSENT  # the relative residual of its solve
    variance: Sum[Array] = ABSENT  # E|R u|², one number a row
    fit: Sum[Scalar] = ABSENT  # E‖F u‖²
    explained: Sum[Array] = ABSENT  # from probes: a second estimate, of 1 / weights − `variance`
    log_determinant: Sum[Scalar] = ABSENT  # of the precision, where it is exact or was asked for

    def used(self, noise_factor: float) -> float:
        """The degrees of freedom of the fit: how many of the measurements it uses up."""
        return float(self.fit) / noise_factor

"""A problem's noise: what is known of its level, and the one rule by which the rest is learned."""

import math
from dataclasses import dataclass

from mmvdist.arrays import Scalar

QUIET = 1e-10  # in working units, an unknown noise variance stays above this
EXACT = 1e-6  # and below this, the data count as exact


@dataclass(frozen=True)
class Noise:
    """Noise whose variances are those that the groups state, times one noise factor.

    Attributes:
        is_stated: Whether the groups' variances say anything. If not, they are all 1.
        least: The least noise factor.
        most: The largest one.
        largest_step: A round multiplies or divides the factor by at most this.
        model: The `noise_model` that the user has asked for.
    """

    is_stated: bool
    least: float
    most: float
    largest_step: float = math.inf
    model: str = "white"

    @property
    def is_learned(self) -> bool:
        return self.least < self.most

    def learn(self, factor: float, misfit: Scalar, unused: float) -> float:
        """The next noise factor, by MacKay's (1992) rule.

        That is the `misfit` of the posterior mean over the stated variances, for each measurement
        that the fit has left `unused`. It has the fixed points of expectation-maximisation, and
        reaches them sooner.
        """
        lowest, highest = factor / self.largest_step, factor * self.largest_step
        wanted = min(max(float(misfit) / max(unused, 1e-3), lowest), highest)
        return float(min(max(wanted, self.least), self.most))


KNOWN = Noise(is_stated=True, least=1.0, most=1.0)
UNKNOWN = Noise(is_stated=False, least=QUIET, most=math.inf, largest_step=2.0)

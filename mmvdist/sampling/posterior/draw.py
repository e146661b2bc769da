"""The unknowns of a posterior, as the state of a chain."""

from typing import Any, NamedTuple

from mmvdist.arrays import Array, Scalar
from mmvdist.reductions import ABSENT

Named = dict[str, Any]  # arrays by name


class Draw(NamedTuple):
    """One value of every unknown. The logarithm of a level that is known stays at 0."""

    log_t: Array  # of each relative variance: one a row, or one for each group of rows
    log_noise: Scalar  # of the factor on the noise variances
    log_scale: Scalar  # of a factor on all variances
    x: Array = ABSENT
    # The unknowns of the noise model, of the operator and of a covariance across the vectors. They
    # are real numbers with no bounds, named as the latent sites of the NumPyro model.
    latent: Named = ABSENT
    weights: Array = ABSENT  # where there are outliers, the relative precision of each measurement

    def with_latent(self, **values: Array) -> "Draw":
        return self._replace(latent=self.latent | values)

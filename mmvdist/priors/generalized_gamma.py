"""The generalised gamma hyper-prior on the variances θ. Glaubitz and Gelb (2024), section 2.3."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array
from mmvdist.errors import InputError
from mmvdist.parameters import check_level, check_positive
from mmvdist.priors.base import Prior

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class GeneralizedGamma(Prior, kind="GeneralizedGamma"):
    """p(θ) ∝ θ^(rβ − 1) exp(−(θ/ϑ)^r): gamma for r = 1, inverse gamma for r = −1.

    `solve(problem, prior)` is `IAS` with these parameters.

    Source: Glaubitz and Gelb (2024), section 2.3.

    Args:
        r: Any number but 0. The smaller it is, the more the prior favours sparsity.
        beta: The shape β. The default is that of `IAS`.
        vartheta: The scale ϑ, in the units of θ: a number, or one a row of the transform. `sample`
            draws it too, if it is left out or given as a NumPyro distribution.

    Examples:
        For r = β = 1 the law is exponential.

        >>> prior = mmv.GeneralizedGamma(r=1, beta=1)
        >>> float(round(prior.log_density(3.0) - prior.log_density(1.0)))
        -2.0
    """

    r: float = -1.0
    beta: float | None = None
    vartheta: "ArrayLike | Distribution | None" = None

    def __post_init__(self) -> None:
        if not isinstance(self.r, int | float | np.number) or not 0 < abs(self.r) < np.inf:
            raise InputError(f"r must be a number other than 0, such as -1 or 1; it is {self.r!r}")
        check_positive("beta", self.beta)
        check_level("vartheta", self.vartheta)

    def log_density(self, t: Array) -> Array:
        log_t = jnp.log(t)
        return (self.r * (self.beta or 1.0) - 1) * log_t - jnp.exp(self.r * log_t)

    def _law(self, components: int) -> "GeneralizedGamma":
        return GeneralizedGamma(float(self.r), float(self.beta or default_beta(self.r, components)))

    def _distribution(self) -> "Distribution":
        from numpyro.distributions import Gamma, TransformedDistribution, transforms

        return TransformedDistribution(Gamma(self.beta), transforms.PowerTransform(1 / self.r))

    def _inverse_gamma_shape(self) -> float | None:
        return self.beta if self.r == -1 else None


def default_beta(r: float, components: int) -> float:
    """1, or for r > 0 the paper's choice: barely above the least β that keeps θ positive."""
    return 1.0 if r < 0 else (components / 2 + 1.001) / r

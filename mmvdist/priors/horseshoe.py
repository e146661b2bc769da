"""The horseshoe hyper-prior on the variances θ."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from mmvdist.parameters import check_positive
from mmvdist.priors.hyperprior import Hyperprior, Law


@dataclass(frozen=True, eq=False)
class Horseshoe(Hyperprior):
    """θ = τ² λ², with a standard half-Cauchy λ for each row of R x.

    It shrinks small coefficients harder than the inverse gamma and leaves large ones alone. With
    more rows than unknowns, as for differences on an image, the posterior can be improper.

    Args:
        tau: The scale τ, in the units of R x: a number, or one a row of the transform. If it is
            left out, it is sampled too.
    """

    tau: Any = None

    _scale_power = 0.5
    _scale_name = "tau"

    def __post_init__(self) -> None:
        check_positive("tau", self.tau, per_row=True)

    def _law(self, components: int) -> Law:
        return SquaredCauchy()

    def _parameters(self, components: int) -> dict[str, Any]:
        return {}


class SquaredCauchy(Law):
    def log_density(self, log_t: Array) -> Array:
        return log_t / 2 - jnp.logaddexp(0, log_t)

    def distribution(self) -> Any:
        from numpyro.distributions import HalfCauchy, TransformedDistribution, transforms

        return TransformedDistribution(HalfCauchy(1.0), transforms.PowerTransform(2.0))

    def order_at_zero(self) -> float:
        return 0.5

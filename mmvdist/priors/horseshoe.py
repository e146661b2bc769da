"""The horseshoe hyper-prior on the variances θ."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from numpy.typing import ArrayLike

from mmvdist.arrays import Array
from mmvdist.parameters import check_level
from mmvdist.priors.base import Prior

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Horseshoe(Prior, kind="Horseshoe"):
    """θ = τ² λ², with a standard half-Cauchy λ for each row of R x.

    It shrinks small coefficients harder than the inverse gamma and leaves large ones alone. With
    more rows than unknowns, as for differences on an image, the posterior can be improper.

    Source: Carvalho, Polson and Scott (2010).

    Args:
        tau: The scale τ, in the units of R x: a number, or one a row of the transform. `sample`
            draws it too, if it is left out or given as a NumPyro distribution.

    Examples:
        >>> problem = mmv.Problem([[5, 0.1, -0.1], [4, -0.1, 0.1]], noise_variance=0.01)
        >>> np.flatnonzero(abs(mmv.solve(problem, mmv.Horseshoe())["x"][0]) > 0.01).tolist()
        [0]
    """

    tau: "ArrayLike | Distribution | None" = None

    _scale_power = 0.5
    _scale_name = "tau"

    def __post_init__(self) -> None:
        check_level("tau", self.tau)

    def log_density(self, t: Array) -> Array:
        return -jnp.log(t) / 2 - jnp.log1p(t)

    def _law(self, components: int) -> "Horseshoe":
        return Horseshoe()

    def _distribution(self) -> "Distribution":
        from numpyro.distributions import HalfCauchy, TransformedDistribution, transforms

        return TransformedDistribution(HalfCauchy(1.0), transforms.PowerTransform(2.0))

"""GSBL's hyper-prior on the precisions θ."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mmvdist.arrays import Array
from mmvdist.parameters import check_level, check_positive
from mmvdist.priors.base import Prior
from mmvdist.priors.generalized_gamma import GeneralizedGamma

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class GammaPrecision(Prior, kind="GammaPrecision"):
    """p(θ) ∝ θ^(β − 1) exp(−θ/ϑ), where θ is the precision of a row of R x.

    The variance 1/θ is then inverse gamma. `solve(problem, prior)` is `GSBL` with these parameters.

    Source: Glaubitz and Gelb (2024), (5.2).

    Args:
        beta: The shape β.
        vartheta: The scale ϑ, a precision: a number, or one a row of the transform. `sample` draws
            it too, if it is left out or given as a NumPyro distribution.

    Examples:
        With one vector the most probable precision is (β − 1/2) / (x²/2 + 1/ϑ).

        >>> problem = mmv.Problem([2.0], noise_variance=1e-6)
        >>> result = mmv.solve(problem, mmv.GammaPrecision(beta=3.5, vartheta=1))
        >>> round(result["theta"].item(), 3)
        1.0
    """

    beta: float = 1.0
    vartheta: "ArrayLike | Distribution | None" = None

    _theta_power = -1
    _scale_power = -1

    def __post_init__(self) -> None:
        check_positive("beta", self.beta)
        check_level("vartheta", self.vartheta)

    def log_density(self, t: Array) -> Array:
        return GeneralizedGamma(-1.0, self.beta).log_density(t)

    def _law(self, components: int) -> "GammaPrecision":
        return GammaPrecision(float(self.beta or 1.0))

    def _distribution(self) -> "Distribution | None":
        return GeneralizedGamma(-1.0, self.beta)._distribution()

    def _inverse_gamma_shape(self) -> float | None:
        return self.beta

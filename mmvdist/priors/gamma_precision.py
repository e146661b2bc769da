"""GSBL's hyper-prior on the precisions θ. Glaubitz and Gelb (2024), (5.2)."""

from dataclasses import dataclass
from typing import Any

from mmvdist.parameters import check_positive
from mmvdist.priors.generalized_gamma import GammaPower
from mmvdist.priors.hyperprior import Hyperprior, Law


@dataclass(frozen=True, eq=False)
class GammaPrecision(Hyperprior):
    """p(θ) ∝ θ^(β − 1) exp(−θ/ϑ), where θ is the precision of a row of R x.

    Args:
        beta: The shape β.
        vartheta: The scale ϑ, a precision: a number, or one a row of the transform. If it is left
            out, it is sampled too.
    """

    beta: float = 1.0
    vartheta: Any = None

    _theta_power = -1
    _scale_power = -1

    def __post_init__(self) -> None:
        check_positive("beta", self.beta)
        check_positive("vartheta", self.vartheta, per_row=True)

    def _law(self, components: int) -> Law:
        return GammaPower(-1.0, self._parameters(components)["beta"])

    def _parameters(self, components: int) -> dict[str, Any]:
        return {"beta": float(self.beta or 1.0)}

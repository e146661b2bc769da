"""MMV-IAS. Glaubitz and Gelb (2024), algorithm 3.1."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.methods.alternating import Alternating
from mmvdist.priors import generalized_gamma as prior
from mmvdist.protocol import Stage, State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class IAS(Alternating):
    """The MAP estimate under generalised gamma variances θ, by alternating minimisation.

    The result's attribute `convexity` says what theorem 4.1 guarantees: "global", "local" (the
    final θ lies in the convex region) or "not guaranteed".

    Args:
        r: The hyper-prior's exponent: any number but 0. From 1 up the objective is convex; lower
            values give sparser results, at a local minimum.
        beta: Its shape. For r > 0, η = rβ − (L/2 + 1) must be positive, with 2L for complex x.
        vartheta: Its scale in the data's units, one or one a row. If it is given, the iterates
            are the paper's, from θ = 1.
        sharing: One θ for all vectors ("joint"), one each ("separate"), or one each, started from
            that of the vector before ("sequential").
        group_covariance: C_k of (3.14), the coefficients' covariance across vectors up to θ_k:
            an L × L matrix, or one a row.
        hybrid: Start from the minimum of the convex model with r = 1 (remark 4.2).
        data_weight: Trust the data this many times more than the noise level says. `std` and
            `noise_variance` keep to the true level.
    """

    r: float = -1.0
    beta: float | None = None
    vartheta: Any = None
    hybrid: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        prior.GeneralizedGamma(self.r, self.beta, self.vartheta)
        if self.hybrid and self.r >= 1:
            raise InputError(f"r = {self.r} is convex already: use hybrid=True with r < 1")

    def _beta(self, components: int) -> float:
        return prior.default_beta(self.r, components) if self.beta is None else float(self.beta)

    def _eta(self, components: int) -> float:
        eta = prior.eta(float(self.r), self._beta(components), components)
        if self.r > 0 and eta <= 0:
            raise InputError(
                f"η = rβ − ({components}/2 + 1) is {eta:.4g} and must be positive for r > 0, with "
                f"{components} real components a row: choose beta above "
                f"{(components / 2 + 1) / self.r:.4g}, or leave it out"
            )
        return eta

    def _default_vartheta(self, components: int, variance: Any) -> Any:
        return prior.default_vartheta(self.r, self._beta(components), components, variance)

    def _mode(self, components: int, vartheta: Any, energy: np.ndarray) -> np.ndarray:
        return prior.mode(self.r, self._eta(components), vartheta, energy)

    def _penalty(self, ratio: np.ndarray) -> np.ndarray:
        return ratio ** float(self.r)

    def _loops(self, summary: Summary) -> Sequence[Stage]:
        if not self.hybrid:
            return super()._loops(summary)
        sharing = "joint" if self.sharing == "joint" else "separate"
        convex = _Convex(r=1, sharing=sharing, data_weight=self.data_weight)  # type: ignore[arg-type]
        return [*convex._loops(summary), *replace(self, hybrid=False)._loops(summary)]

    def _parameters(self, components: int, largest: float) -> State:
        inside = largest < prior.convex_below(self.r, self._eta(components), 1.0)
        return {
            "method": "IAS",
            "r": self.r,
            "beta": self._beta(components),
            "hybrid": self.hybrid,
            "convexity": "global" if self.r >= 1 else "local" if inside else "not guaranteed",
        }


class _Convex(IAS):
    """The hybrid schedule's first stage, which need only come near its minimum."""

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(1e-3, 200)

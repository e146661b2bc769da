"""MMV-IAS: the MAP estimate under generalised gamma variances."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.methods.map.alternating import Alternating, Unshared
from mmvdist.priors import generalized_gamma as prior
from mmvdist.protocol import ProblemInfo, Stage


class IAS(Alternating, kind="IAS"):
    """The MAP estimate under generalised gamma variances θ, by alternating minimisation.

    With η = rβ − (L/2 + 1), it minimises over x and θ in turn

        Σ_l ‖y_l − F_l x_l‖² / 2σ² + Σ_k [ Σ_l |(R x_l)_k|² / 2θ_k + (θ_k/ϑ)^r − η log θ_k ].

    The result's attribute `convexity` says what theorem 4.1 guarantees: "global", "local" (the
    final θ lies in the convex region) or "not guaranteed".

    Source: Glaubitz and Gelb (2024), algorithm 3.1.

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

    Examples:
        >>> y = [[0, 0, 1, 1], [2, 2, 5, 5]]  # one edge
        >>> problem = mmv.Problem(y, transform=ops.Difference(4), noise_variance=1e-4)
        >>> int(mmv.solve(problem, mmv.IAS())["theta"].values.argmax())
        1
    """

    r: float = -1.0
    beta: float | None = None
    vartheta: Any = None
    hybrid: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        prior.GeneralizedGamma(self.r, self.beta, self.vartheta)  # checks these three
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

    def _default_vartheta(self, components: int, variance: float) -> float:
        return prior.default_vartheta(self.r, self._beta(components), components, variance)

    def _mode(self, components: int, vartheta: Any, energy: np.ndarray) -> np.ndarray:
        return prior.mode(self.r, self._eta(components), vartheta, energy)

    def _penalty(self, ratio: np.ndarray) -> np.ndarray:
        return ratio ** float(self.r)

    def _loops(self, info: ProblemInfo) -> list[Stage]:
        if not self.hybrid:
            return super()._loops(info)
        convex = IAS(r=1, data_weight=self.data_weight)
        apart = Unshared(replace(convex, sharing="separate"), None)
        loop = convex if self.sharing == "joint" else apart
        # The convex model need only come near its minimum.
        return [Stage(loop, 1e-3, 200, preliminary=True), *super()._loops(info)]

    def _parameters(self, components: int, largest: float) -> dict[str, Any]:
        if self.r >= 1:
            convexity = "global"
        elif largest < prior.convex_below(self.r, self._eta(components), 1.0):
            convexity = "local"
        else:
            convexity = "not guaranteed"
        return {"method": "IAS", "beta": self._beta(components), "convexity": convexity}

"""MMV-IAS: the MAP estimate under generalised gamma variances."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.errors import InputError
from mmvdist.messages import ProblemInfo, Stage
from mmvdist.methods.map.alternating import FLOOR, Alternating, Unshared
from mmvdist.priors.generalized_gamma import GeneralizedGamma, default_beta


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
        GeneralizedGamma(self.r, self.beta, self.vartheta)  # checks these three
        if self.hybrid and self.r >= 1:
            raise InputError(f"r = {self.r} is convex already: use hybrid=True with r < 1")

    def _beta(self, components: int) -> float:
        return default_beta(self.r, components) if self.beta is None else float(self.beta)

    def _eta(self, components: int) -> float:
        eta = float(self.r) * self._beta(components) - (components / 2 + 1)
        if self.r > 0 and eta <= 0:
            raise InputError(
                f"η = rβ − ({components}/2 + 1) is {eta:.4g} and must be positive for r > 0, with "
                f"{components} real components a row: choose beta above "
                f"{(components / 2 + 1) / self.r:.4g}, or leave it out"
            )
        return eta

    def _default_vartheta(self, components: int, variance: float) -> float:
        if self.r > 0:
            return variance / self._beta(components) ** (1 / self.r)
        return FLOOR * variance / (self._eta(components) / self.r) ** (1 / self.r)

    def _mode(self, components: int, vartheta: Scalar, energy: Array) -> Array:
        return mode(self.r, self._eta(components), vartheta, energy)

    def _penalty(self, ratio: Array) -> Array:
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
        elif largest < (self._eta(components) / (self.r * abs(self.r - 1))) ** (1 / self.r):
            convexity = "local"
        else:
            convexity = "not guaranteed"
        return {"method": "IAS", "beta": self._beta(components), "convexity": convexity}


def mode(r: float, eta: float, vartheta: Scalar, energy: Array) -> Array:
    """The θ that minimises the objective for this energy: the root of (3.9), as precise as it."""
    if r == 1:
        return vartheta / 2 * (eta + np.sqrt(eta**2 + 2 * energy / vartheta))
    if r == -1:
        return (energy / 2 + vartheta) / -eta
    from scipy.optimize.elementwise import find_root

    # With t = θ/ϑ, (3.9) reads r t^r − η − e/t = 0, which is monotone in t. It changes sign between
    # the root for e = 0 and the t at which no term is more than half of the one that it opposes.
    e = np.maximum(energy.astype(float) / (2 * vartheta), np.finfo(float).tiny)
    low = np.log(eta / r) / r
    balanced = np.log(2 * e / r) / (r + 1) if r > 0 else np.log(2 * e / -eta)
    high = np.maximum(low + np.log(2) / abs(r), balanced)

    def gap(log_t: Array, e: Array) -> Array:
        return r * np.exp(r * log_t) - eta - e * np.exp(-log_t)

    with np.errstate(over="ignore"):
        found = find_root(gap, (low - 1e-3, high + 1e-3), args=(e,), tolerances={"xatol": 1e-14})
    return (vartheta * np.exp(found.x)).astype(energy.dtype)

"""MMV-GSBL: the MAP estimate under gamma-distributed precisions."""

from typing import Any

from mmvdist.arrays import Array, Scalar
from mmvdist.errors import InputError
from mmvdist.methods.map.alternating import FLOOR, Alternating
from mmvdist.parameters import check_positive


class GSBL(Alternating, kind="GSBL"):
    """The MAP estimate under gamma-distributed precisions θ, by alternating minimisation.

    Each round solves for x, and sets θ_k = (L/2 − 1 + β) / (Σ_l |(R x_l)_k|² / 2 + 1/ϑ).

    Source: Glaubitz and Gelb (2024), algorithm 5.1.

    Args:
        beta: The hyper-prior's shape. L/2 − 1 + β must be positive, with 2L for complex x.
        vartheta: Its scale, a precision in the data's units, one or one a row. If it is given,
            the iterates are the paper's, from θ = 1.
        sharing: As for `IAS`.
        group_covariance: As for `IAS`.
        data_weight: As for `IAS`.

    Examples:
        >>> y = [[0, 0, 1, 1], [2, 2, 5, 5]]  # one edge
        >>> problem = mmv.Problem(y, transform=ops.Difference(4), noise_variance=1e-4)
        >>> int(mmv.solve(problem, mmv.GSBL())["theta"].values.argmin())
        1
    """

    beta: float = 1.0
    vartheta: Any = None

    _power = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("beta", self.beta, required=True)

    def _eta(self, components: int) -> float:
        eta = components / 2 - 1 + float(self.beta)
        if eta <= 0:
            raise InputError(
                f"η = {components}/2 − 1 + β is {eta:.4g} and must be positive: "
                f"choose beta above {1 - components / 2:.4g}, or leave it out"
            )
        return eta

    def _default_vartheta(self, components: int, variance: float) -> float:
        return 1 / (FLOOR * variance * self._eta(components))

    def _mode(self, components: int, vartheta: Scalar, energy: Array) -> Array:
        return self._eta(components) / (energy / 2 + 1 / vartheta)

    def _penalty(self, ratio: Array) -> Array:
        return ratio

    def _parameters(self, components: int, largest: float) -> dict[str, Any]:
        return {"method": "GSBL"}

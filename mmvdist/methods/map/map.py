"""The MAP estimate under any `Prior`, from its density alone."""

import math
from typing import Any

import numpy as np

from mmvdist.methods.map.alternating import Alternating
from mmvdist.precision import precision
from mmvdist.priors.base import TYPICAL_SHARE, Prior, most_probable, profile


class MAP(Alternating, kind="MAP"):
    """What `solve` runs for a prior that has no method of its own. θ is found by bisection."""

    prior: Prior

    @property
    def vartheta(self) -> Any:
        scale = self.prior._scale
        return None if scale is None else np.asarray(scale, float) ** (1 / self.prior._scale_power)

    def _eta(self, components: int) -> float:
        return -components / 2

    def _default_vartheta(self, components: int, variance: float) -> float:
        return TYPICAL_SHARE * variance / math.exp(profile(self.prior).typical)

    def _mode(self, components: int, vartheta: Any, energy: np.ndarray) -> np.ndarray:
        relative, typical = energy.astype(float) / vartheta, profile(self.prior).typical
        with precision(float):
            t = np.asarray(most_probable(self.prior, components, relative, typical))
        return (vartheta * t).astype(energy.dtype)

    def _penalty(self, ratio: Any) -> np.ndarray:
        return -np.asarray(self.prior.log_density(ratio))

    def _parameters(self, components: int, largest: float) -> dict[str, Any]:
        own = {name: v for name, v in self.prior._attributes().items() if name != "vartheta"}
        return {"prior": self.prior._kind, **own}

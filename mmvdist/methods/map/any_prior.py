"""The MAP estimate under any `Prior`: by the paper's formulas, or from its density alone."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar
from mmvdist.methods.map.alternating import Alternating
from mmvdist.methods.map.gsbl import GSBL
from mmvdist.methods.map.ias import IAS
from mmvdist.precision import precision
from mmvdist.priors.base import TYPICAL_SHARE, Prior
from mmvdist.priors.density import bisect_peak, profile
from mmvdist.priors.gamma_precision import GammaPrecision
from mmvdist.priors.generalized_gamma import GeneralizedGamma
from mmvdist.priors.potentials import Laplace, StudentT

MODE_RANGE = (-14.0, 50.0)  # log t stays within this range around its typical value


def map_estimate(prior: Prior) -> Alternating:
    """The method that finds it. A subclass of our priors may have a density of its own."""
    prior._check_is_density()
    prior._check_scale_is_plain()
    scale = prior._vartheta
    if type(prior) is GeneralizedGamma:
        return IAS(**vars(prior))
    if type(prior) is GammaPrecision:
        return GSBL(**vars(prior))
    if type(prior) is Laplace:
        return IAS(1, vartheta=None if scale is None else 2 * scale)
    if type(prior) is StudentT:
        return IAS(-1, prior.nu / 2, None if scale is None else prior.nu / 2 * scale)
    return MAP(prior)


class MAP(Alternating, kind="MAP"):
    """What `solve` runs for a prior that has no method of its own. θ is found by bisection."""

    prior: Prior

    @property
    def vartheta(self) -> NDArray | None:  # type: ignore[override]
        return self.prior._vartheta

    def _eta(self, components: int) -> float:
        return -components / 2

    def _default_vartheta(self, components: int, variance: float) -> float:
        return TYPICAL_SHARE * variance / math.exp(profile(self.prior).typical)

    def _mode(self, components: int, vartheta: Scalar, energy: Array) -> Array:
        relative, typical = energy.astype(float) / vartheta, profile(self.prior).typical
        with precision(float):
            t = np.asarray(_most_probable(self.prior, components, relative, typical))
        return np.asarray(vartheta * t, energy.dtype)

    def _penalty(self, ratio: Array) -> Array:
        return -np.asarray(self.prior.log_density(ratio))

    def _parameters(self, components: int, largest: float) -> dict[str, Any]:
        own = {name: v for name, v in self.prior._attributes().items() if name != "vartheta"}
        return {"prior": self.prior._kind, **own}


@partial(jax.jit, static_argnums=0)
def _most_probable(law: Prior, components: int, energy: Array, typical: float) -> Array:
    """The t that maximises p(t) t^(−components/2) exp(−energy / 2t), for an energy over ϑ."""

    def log_density(log_t: Array) -> Array:
        return law.log_density(jnp.exp(log_t)) - (components * log_t + energy * jnp.exp(-log_t)) / 2

    low, high = (jnp.full(energy.shape, typical + end) for end in MODE_RANGE)
    return jnp.exp(bisect_peak(log_density, low, high))

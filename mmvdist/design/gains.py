"""The information gain of a block of rows: log det (I + F A⁻¹ Fᵀ / σ²), over real components.

Seeger and Nickisch (2011), (6.1).
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, squared
from mmvdist.design.candidates import restricted
from mmvdist.linalg import variances
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared


@dataclass(frozen=True)
class Forecast:
    """The posterior covariance of F x / σ for a group's vectors. It is zero on measured rows."""

    values: np.ndarray  # (vector, j, row): v_j with covariance Σ_j v_j v_jᴴ, or just its diagonal
    diagonal: bool
    real: bool  # x is real
    complex_data: bool

    def gain(self, rows: np.ndarray) -> float:
        block = self.values[..., rows]
        if self.diagonal:
            # A few probes cannot tell how rows correlate. Hadamard's inequality bounds the gain.
            reals = 2 if self.complex_data else 1
            return reals * float(np.log1p(block / reals).sum(dtype=float))
        reals = 1 if self.real else 2
        if self.real and np.iscomplexobj(block):
            block = np.concatenate([block.real, block.imag], -1)
        block = block.astype(np.result_type(block, float))
        block = block if block.shape[1] < block.shape[2] else block.mT
        gram = np.eye(block.shape[1]) + block @ block.conj().mT / reals
        return reals * float(np.linalg.slogdet(gram)[1].sum())


def forecast(
    whole: Group, mask: np.ndarray, draws: Array, weights: Array, estimator: str, rank: int
) -> Forecast:
    """What the posterior given the rows in `mask` leaves open about the other rows of `whole`."""
    if estimator == "probes":
        values = squared(np.asarray(_measured(whole, draws))).mean(1)
    else:
        group = Prepared.build(restricted(whole, mask), direct=estimator == "exact")
        values = _measured(whole, _deviations(group, weights, rank))
    values = np.asarray(values).reshape(whole.count, -1, mask.size) * ~mask.ravel()
    return Forecast(values, estimator == "probes", whole.real, whole.y.dtype.kind == "c")


@partial(jax.jit, static_argnums=2)
def _deviations(group: Group, weights: Array, lanczos_steps: int) -> Array:
    deviations = variances.deviations(Gaussian.of(group, weights), lanczos_steps)
    return jnp.broadcast_to(deviations, (group.count, *deviations.shape[1:]))


@jax.jit
def _measured(whole: Group, deviations: Array) -> Array:
    """F u / σ for deviations u, as (vector, j, *rows)."""
    measured = jax.vmap(whole.measure, 1, 1)(deviations)
    return jax.vmap(jnp.divide)(measured, jnp.sqrt(whole.noise_variance))

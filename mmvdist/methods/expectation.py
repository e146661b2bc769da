"""The E step of sparse Bayesian learning: the energy and the posterior variance of each row."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg import compiled, variances
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Conditional, Direct, conditional
from mmvdist.linalg.group import Group, change
from mmvdist.protocol import Stage, State, Summary

# In working units, no variance falls below this.
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Expectation(Stage):
    """A loop that learns "theta" and "noise" from posterior moments. A subclass gives `update`."""

    probes: int | None = None

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        x, _, energy = compiled.guess(group)
        probes = self.probes or (0 if summary.exact else math.ceil(8 / summary.components))
        draws = np.zeros((len(x), probes, *x.shape[1:]), x.dtype)
        return {"x": x, "draws": draws}, {"energy": energy}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        energy = statistics["energy"] / summary.components
        noise = shared.get("noise", 1.0 if summary.noise else 1e-2)
        return self._state(summary, energy + energy.mean(), noise)

    def _state(self, summary: Summary, theta: np.ndarray, noise: float) -> State:
        theta = np.maximum(theta, TINY)
        # A redundant transform's rows split the unknowns among them, or each would count twice.
        weights = summary.leverage.astype(summary.dtype) / theta
        return {"theta": theta, "weights": weights, "noise": max(noise, TINY)}

    def message(self, shared: State) -> State:
        return {"weights": shared["weights"], "noise": shared["noise"]}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        return _step(group, local, message["weights"], message["noise"], Accuracy(1e-6, 50, 0.1))


def variance_left(summary: Summary, weights: np.ndarray, statistics: State) -> np.ndarray:
    """Each row's posterior variance, as a share of 1/weights."""
    if "explained" not in statistics:
        return statistics["variance"] * weights / summary.components
    # Fixed probes err the same way in every round. On a row that the data hardly see, that would
    # compound until θ is spurious, so the estimate is held between 0 and 1 by its complement.
    return statistics["variance"] / (statistics["variance"] + statistics["explained"]).clip(1e-30)


def noise_factor(summary: Summary, noise: float, statistics: State) -> float:
    """MacKay's update of the noise: the misfit, over the measurements that the fit left unused."""
    return statistics["misfit"] / max(summary.measurements - statistics["fit"] / noise, 1.0)


@jax.jit
def _step(
    group: Group, local: State, weights: Array, noise: Any, accuracy: Accuracy
) -> tuple[State, State]:
    gaussian = conditional(group, weights, noise)
    local, statistics = expectations(gaussian, local, accuracy, local)
    if probes := local["draws"].shape[1]:
        pairs = (_keys(probes), local["draws"].swapaxes(0, 1))
        statistics["explained"] = jax.lax.map(lambda pair: gaussian.explained(*pair), pairs).mean(0)
    return local, statistics


def _keys(probes: int) -> Array:
    """The same in every round, so that each draw warm-starts the next."""
    return jax.random.split(jax.random.key(0), probes)


def expectations(
    gaussian: Conditional, local: State, accuracy: Accuracy, starts: State
) -> tuple[State, State]:
    """The E step, under `jit`: the next "x" and "draws", solved from `starts`, and statistics.

    A field of `accuracy` may hold a value for the mean and one for each probe.
    """
    group, draws, statistics = gaussian.group, starts["draws"], {}
    rights, probes = gaussian.data_term(local.get("back"))[None], draws.shape[1]
    if probes:
        rights = jnp.concatenate([rights, jax.lax.map(gaussian.perturbation, _keys(probes))])
    # The mean and the draws go through one loop, which compiles the solver once.
    firsts = jnp.concatenate([starts["x"][None], draws.swapaxes(0, 1)])
    accuracies = jax.tree.map(lambda limit: jnp.broadcast_to(limit, 1 + probes), accuracy)
    solved, residuals = jax.lax.map(lambda one: gaussian.solve(*one), (rights, firsts, accuracies))
    x, draws, residual = solved[0], solved[1:].swapaxes(0, 1), residuals[0]
    if probes:
        spread = variances.sum_of_squares(group, draws / probes**0.5)
    else:
        assert isinstance(gaussian, Direct)
        spread = variances.exact(gaussian)
        statistics["log_determinant"] = gaussian.log_determinant().sum()
    return {"x": x, "draws": draws}, statistics | {
        "energy": group.energy(x),
        "variance": group.pool(spread.coefficients),
        "misfit": group.misfit(x).sum(),
        "fit": jnp.sum(spread.fit),
        "max_change": change(x, local["x"]),
        "max_residual": residual,
    }

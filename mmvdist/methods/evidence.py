"""Sparse Bayesian learning: θ and the noise level that maximise the marginal likelihood."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.errors import InputError
from mmvdist.linalg import variances
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Conditional, Direct, conditional
from mmvdist.linalg.group import Group, change
from mmvdist.methods import outputs
from mmvdist.priors.parameters import check_count, check_positive
from mmvdist.protocol import Method, Output, State, Stopping, Summary

# In working units, no variance falls below this.
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Evidence(Method):
    """Expectation-maximisation for a θ that all vectors share, and for the noise if it is unknown.

    Each θ is the mean, over vectors, of a coefficient's energy plus its posterior variance.

    Args:
        probes: How many random draws estimate the posterior variances. By default they are exact
            for small problems.
        smoothing: How many times a [1, 2, 1] filter pools each θ with its neighbours, along each
            axis of the signal. The transform must keep the signal's grid, as the identity and
            `UndecimatedWavelet` do.
        gain: Multiplies the prior's precisions. Above 1 it favours sparser signals. With either
            of these two the marginal likelihood may fall.
    """

    probes: int | None = None
    _: KW_ONLY
    smoothing: int = 0
    gain: float = 1.0

    def __post_init__(self) -> None:
        check_count("probes", self.probes)
        check_positive("gain", self.gain)
        if not isinstance(self.smoothing, int | np.integer) or self.smoothing < 0:
            raise InputError(f"smoothing must be a whole number from 0; it is {self.smoothing!r}")

    def stopping(self, summary: Summary) -> Stopping:
        return summary.stopping(1e-4 if summary.exact else 1e-3, 2000)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        if self.smoothing and summary.rows[-len(summary.shape) :] != summary.shape:
            raise InputError(
                f"smoothing needs coefficients on the signal's grid {summary.shape}, and the "
                f"transform gives {summary.rows}: use UndecimatedWavelet, or smoothing=0"
            )
        x, energy = _backproject(group)
        probes = self.probes or (0 if summary.exact else math.ceil(8 / summary.components))
        draws = np.zeros((len(x), probes, *x.shape[1:]), x.dtype)
        return {"x": x, "draws": draws}, {"energy": energy}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        energy = statistics["energy"] / summary.components
        theta = np.maximum(energy + energy.mean(), TINY)
        return self._state(summary, theta, 1.0 if summary.noise else 1e-2)

    def _state(self, summary: Summary, theta: np.ndarray, noise: float) -> State:
        for axis in [*range(-len(summary.shape), 0)] * self.smoothing:
            theta = (np.roll(theta, 1, axis) + 2 * theta + np.roll(theta, -1, axis)) / 4
        theta = theta / self.gain
        # A redundant transform's rows split the unknowns among them, or each would count twice.
        weights = summary.leverage.astype(summary.dtype) / theta
        return {"theta": theta, "weights": weights, "noise": noise}

    def message(self, shared: State) -> State:
        return {"weights": shared["weights"], "noise": shared["noise"]}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        return _step(group, local, message["weights"], message["noise"], Accuracy(1e-6, 50, 0.1))

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        noise, weights = shared["noise"], shared["weights"]
        record = {"change": statistics["max_change"], "residual": statistics["max_residual"]}
        if "log_determinant" in statistics:
            twice = statistics["misfit"] / noise + np.sum(weights * statistics["energy"])
            twice += statistics["log_determinant"] + summary.measurements * np.log(noise)
            twice -= summary.components * np.sum(summary.leverage * np.log(weights))
            record["objective"] = twice / 2
        theta = (statistics["energy"] + statistics["variance"]) / summary.components
        if summary.noise is None:
            noise = max((statistics["misfit"] + statistics["fit"]) / summary.measurements, TINY)
        return self._state(summary, np.maximum(theta, TINY), noise), record

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        return outputs.signals(summary, group, local["x"], shared["weights"], shared["noise"])

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        theta = Output(summary.row_dims, outputs.variances(summary, shared["theta"]))
        noise = outputs.noise_level(summary, shared["noise"])
        settings = {"method": "Evidence", "smoothing": self.smoothing, "gain": self.gain}
        return settings | {"probes": self.probes, "theta": theta, "noise_variance": noise}


def noise_factor(summary: Summary, noise: float, statistics: State) -> float:
    """MacKay's update of the noise: the misfit, over the measurements that the fit left unused."""
    return statistics["misfit"] / max(summary.measurements - statistics["fit"] / noise, 1.0)


@jax.jit
def _backproject(group: Group) -> tuple[Array, Array]:
    x = group.backproject()
    return x, group.energy(x)


@jax.jit
def _step(
    group: Group, local: State, weights: Array, noise: Any, accuracy: Accuracy
) -> tuple[State, State]:
    return expectations(conditional(group, weights, noise), local, accuracy, local)


def expectations(
    gaussian: Conditional, local: State, accuracy: Accuracy, starts: State
) -> tuple[State, State]:
    """The E step, under `jit`: the next "x" and "draws", solved from `starts`, and statistics."""
    group, draws, statistics = gaussian.group, starts["draws"], {}
    rights, probes = gaussian.data_term(local.get("back"))[None], draws.shape[1]
    if probes:
        # The same numbers in every round, so that each draw warm-starts the next.
        keys = jax.random.split(jax.random.key(0), probes)
        rights = jnp.concatenate([rights, jax.lax.map(gaussian.perturbation, keys)])
    # The mean and the draws go through one loop, which compiles the solver once.
    firsts = jnp.concatenate([starts["x"][None], draws.swapaxes(0, 1)])
    solved, residuals = jax.lax.map(lambda pair: gaussian.solve(*pair, accuracy), (rights, firsts))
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

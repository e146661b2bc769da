"""Gibbs sampling of large problems: in each round workers draw their x, and the driver draws θ."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.draws import MAX_STEPS, draw
from mmvdist.linalg.group import Group
from mmvdist.operators.base import precision, squared
from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.protocol import Output, State, Stopping, Summary
from mmvdist.sampling import moments
from mmvdist.sampling.hierarchy import Hierarchy
from mmvdist.sampling.models import split
from mmvdist.sampling.sampler import Sampler, in_data_units, rough_variance

# Streams of random numbers within a chain.
START, WORKERS, DRIVER = range(3)


@dataclass(frozen=True, eq=False)
class GibbsRounds(Sampler):
    """A subclass may draw x its own way, and record other variables than x and θ."""

    name = "Gibbs"

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(None, self.plan.warmup + self.plan.draws)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        local, squares = _begin(group)
        return local, {"energy": _pooled(summary, squares)}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        variance = rough_variance(summary, statistics["energy"])
        hierarchy, key = self._hierarchy(summary, variance), self.plan.key(summary.entry, START)
        with precision(float):
            state, weights = jax.device_get(_first(hierarchy, statistics["energy"], key))
        return state | {"variance": variance, "weights": weights.astype(summary.dtype), "cut": 0}

    def message(self, shared: State) -> State:
        return {"weights": shared["weights"], "noise": float(np.exp(shared["noise"]))}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        x, statistics = self._draw_x(summary, group, local, message)
        local, number = local | {"x": x}, message["round"] - self.plan.warmup
        if number < 0:
            return local, statistics
        variables, more = self._of_vectors(summary, group, x, message)
        for name, variable in variables.items():
            by_vector = np.reshape(variable.values, (group.count, -1))
            local |= moments.add(local, name, by_vector, number, self.plan.draws)
        if number == self.plan.draws - 1:
            for name, variable in variables.items():
                keys = (f"{name}.{key}" for key in moments.SUMS)
                sums = {key: local[key].reshape(variable.values.shape) for key in keys}
                more |= moments.outputs(sums, name, variable.dims, self.plan.draws)
        return local, statistics | more | self._kept("posterior", variables, number)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        state, weights, named = self._draw_rest(summary, shared, statistics)
        shared = shared | state | {"weights": weights.astype(summary.dtype)}
        number, steps = statistics["round"] - self.plan.warmup, statistics["max_steps"]
        record = {"misfit": statistics["misfit"]}
        if number < 0:
            return shared, record
        shared["cut"] += int(steps >= MAX_STEPS)
        variables = self._of_problem(summary, named, statistics)
        for name, variable in variables.items():
            # θ's tails are too heavy for its own moments to say anything.
            name, values = (
                ("log_theta", np.log(variable.values))
                if name == "theta"
                else (name, variable.values)
            )
            shared |= moments.add(shared, name, values, number, self.plan.draws)
            if number == self.plan.draws - 1:
                record |= moments.outputs(shared, name, variable.dims, self.plan.draws)
        record |= self._kept("posterior", variables, number)
        return shared, record | self._kept("sample_stats", {"n_steps": Output((), steps)}, number)

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        return {}

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        return super().conclude(summary, shared, statistics) | {"unfinished_solves": shared["cut"]}

    def _kept(self, subgroup: str, variables: dict[str, Output], number: int) -> State:
        place, rest = divmod(number + 1, self.plan.thin)
        return {
            f"{subgroup}/{name}": self.plan.placed(
                Output(variable.dims, np.asarray(variable.values)[None]), place - 1
            )
            for name, variable in variables.items()
            if not rest
        }

    def _draw_x(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[Array, State]:
        """On a worker: x, with "energy", "misfit" and "max_steps"."""
        key = self.plan.key(summary.entry, WORKERS, message["round"])
        x, squares, misfits, steps = _draw_x(
            group, local["x"], local["back"], message["weights"], message["noise"], key
        )
        misfit = np.sum(np.asarray(misfits), dtype=float)
        return x, {"energy": _pooled(summary, squares), "misfit": misfit, "max_steps": steps}

    def _draw_rest(
        self, summary: Summary, shared: State, statistics: State
    ) -> tuple[State, np.ndarray, State]:
        """On the driver: the hierarchy's next state, its weights, and its named variables."""
        hierarchy, energy = self._hierarchy(summary, shared["variance"]), statistics["energy"]
        place = (summary.entry, DRIVER, statistics["round"])
        state = {name: np.asarray(shared[name]) for name in ("local", "scale", "noise")}
        gamma = None
        if (shape := hierarchy.law.inverse_gamma_shape()) is not None:
            # NumPy's gamma draws are some thirty times as fast as JAX's.
            random = np.random.default_rng(self.plan.stream(*place, 0))
            gamma = random.standard_gamma(shape + hierarchy.components / 2, energy.shape)
        arguments = (state, energy, statistics["misfit"], gamma, self.plan.key(*place))
        with precision(float):
            return jax.device_get(_draw_rest(type(self.prior), hierarchy, *arguments))

    def _of_vectors(
        self, summary: Summary, group: Group, x: Array, message: State
    ) -> tuple[dict[str, Output], State]:
        """On a worker: what to record of its vectors, and statistics for `_of_problem`."""
        return in_data_units(summary, self.prior, {"x": split(group.signal(x))}), {}

    def _of_problem(self, summary: Summary, named: State, statistics: State) -> dict[str, Output]:
        """On the driver: what to record of the whole problem."""
        return in_data_units(summary, self.prior, named)


def _pooled(summary: Summary, squares: Array) -> np.ndarray:
    """In double precision, so that how the vectors are shared out leaves no trace in the sum."""
    return np.asarray(squares).reshape(-1, *summary.rows).sum(0, dtype=float)


@jax.jit
def _begin(group: Group) -> tuple[State, Array]:
    x = group.backproject()
    return {"x": x, "back": group.adjoint(group.y)}, squared(group.coefficients(x))


@jax.jit
def _first(hierarchy: Hierarchy, energy: Array, key: Array) -> tuple[State, Array]:
    state = hierarchy.first(energy, key)
    return state, 1 / hierarchy.variances(state)


@jax.jit
def _draw_x(group: Group, x: Array, back: Array, weights: Array, noise: Any, key: Array) -> Any:
    gaussian = conditional(group, weights, noise)
    x, steps = draw(gaussian, gaussian.data_term(back) + gaussian.perturbation(key), x)
    return x, squared(group.coefficients(x)), group.misfit(x), steps


@partial(jax.jit, static_argnums=0)
def _draw_rest(
    family: type[Hyperprior],
    hierarchy: Hierarchy,
    state: State,
    energy: Array,
    misfit: Array,
    gamma: Array | None,
    key: Array,
) -> tuple[State, Array, State]:
    first, second = jax.random.split(key)
    if gamma is None:
        state = hierarchy.draw_local(state, energy, first)
    else:
        scale = hierarchy.unit * jnp.exp(state["scale"])
        state = state | {"local": jnp.log((1 + energy / (2 * scale)) / gamma)}
    state = hierarchy.draw_levels(state, energy, misfit, second)
    return state, 1 / hierarchy.variances(state), hierarchy.named(state, family)

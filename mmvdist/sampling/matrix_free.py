"""Gibbs sampling of large problems: workers draw x by conjugate gradients, the driver θ."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.draws import draw
from mmvdist.linalg.group import Group
from mmvdist.operators.base import squared
from mmvdist.precision import precision
from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.protocol import Output, State, Summary
from mmvdist.sampling.hierarchy import Hierarchy
from mmvdist.sampling.rounds import DRIVER, START, WORKERS, Rounds
from mmvdist.sampling.sampler import Target, rough_variance

STRIDES = (0.8, 0.4, 0.0)


@dataclass(frozen=True, eq=False)
class GibbsRounds(Rounds):
    target: Target

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        local, squares = _begin(group)
        return local, {"energy": pooled(summary, squares)}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        variance = rough_variance(summary, statistics["energy"])
        hierarchy = self.target.hierarchy(summary, variance)
        uniform = self.plan.random(summary.entry, START).random(statistics["energy"].size + 2)
        with precision(float):
            found = _first(hierarchy, statistics["energy"], uniform)
        state, weights = jax.device_get(found)
        return state | {"variance": variance, "weights": weights.astype(summary.dtype)}

    def message(self, shared: State) -> State:
        return {"weights": shared["weights"], "noise": float(np.exp(shared["noise"]))}

    def _draw_x(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[Any, State]:
        key = self.plan.key(summary.entry, WORKERS, message["round"])
        x, squares, misfits, steps = _draw_x(
            group, local["x"], local["back"], message["weights"], message["noise"], key
        )
        misfit = np.sum(np.asarray(misfits), dtype=float)
        return x, {"energy": pooled(summary, squares), "misfit": misfit, "max_steps": steps}

    def _draw_rest(
        self, summary: Summary, shared: State, statistics: State
    ) -> tuple[State, dict[str, Output]]:
        hierarchy, energy = self.target.hierarchy(summary, shared["variance"]), statistics["energy"]
        random = self.plan.random(summary.entry, DRIVER, statistics["round"])
        state = {name: np.asarray(shared[name]) for name in ("local", "scale", "noise")}
        # In the warm-up the levels may be thousands of standard deviations from where they belong.
        first = 0 if statistics["round"] < self.plan.warmup else len(STRIDES) - 1
        variates: State = {"levels": random.random((len(STRIDES), 3, 3)), "first_stride": first}
        if (shape := hierarchy.law.inverse_gamma_shape()) is None:
            variates["local"] = random.random((3, *energy.shape))
        else:
            variates["gamma"] = random.standard_gamma(shape + summary.components / 2, energy.shape)
        arguments = (state, energy, statistics["misfit"], variates)
        with precision(float):
            found = _draw_rest(type(self.target.prior), hierarchy, *arguments)
        state, weights, named = jax.device_get(found)
        state["weights"] = weights.astype(summary.dtype)
        return state, self.target.variables(summary, named)

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        return super().conclude(summary, shared, statistics) | self.target.attributes(summary)


def pooled(summary: Summary, squares: Array) -> np.ndarray:
    """In double precision, so that how the vectors are shared out leaves no trace in the sum."""
    return np.asarray(squares).reshape(-1, *summary.rows).sum(0, dtype=float)


@jax.jit
def _begin(group: Group) -> tuple[State, Array]:
    x = group.backproject()
    return {"x": x, "back": group.adjoint(group.y)}, squared(group.coefficients(x))


@jax.jit
def _first(hierarchy: Hierarchy, energy: Array, uniform: Array) -> tuple[State, Array]:
    state = hierarchy.first(energy, uniform)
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
    variates: State,
) -> tuple[State, Array, State]:
    if "local" in variates:
        state = hierarchy.draw_local(state, energy, variates["local"])
    else:
        scale = hierarchy.unit * jnp.exp(state["scale"])
        state = state | {"local": jnp.log((1 + energy / (2 * scale)) / variates["gamma"])}

    def levels(number: Array, state: State) -> State:
        uniform, stride = variates["levels"][number], jnp.array(STRIDES)[number]
        return hierarchy.draw_levels(state, energy, misfit, uniform, stride)

    state = jax.lax.fori_loop(variates["first_stride"], len(STRIDES), levels, state)
    return state, 1 / hierarchy.variances(state), hierarchy.named(state, family)

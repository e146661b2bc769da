"""One training problem's posterior as measurements are added: what a worker computes.

Every function is pure and passes NumPy arrays, so a cluster can repeat any call on any worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.design.candidates import restricted
from mmvdist.design.gains import Forecast
from mmvdist.engine.job import Job
from mmvdist.engine.share import Share, combine, summarise
from mmvdist.linalg import compiled, variances
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Direct, conditional
from mmvdist.linalg.group import Group
from mmvdist.methods.outputs import noise_level
from mmvdist.methods.variational import Lengths, Variational
from mmvdist.operators.base import squared
from mmvdist.precision import precision
from mmvdist.priors.terms import described
from mmvdist.problem.source import Part
from mmvdist.protocol import Stage, State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class Refit(Variational):
    """The double loop as a design needs it: without the bound, and with accurate probes."""

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(1e-6, 2000) if summary.exact else Stopping(5e-2, 50)

    def _accuracy(self, summary: Summary) -> Accuracy:
        # Unless a probe takes in the rows just added, the rows that they predict stay attractive.
        return Accuracy(1e-4, 100, 0.05)


@dataclass(frozen=True)
class Training:
    """A problem with all its rows, in working units, and the method with nothing left to set."""

    summary: Summary
    groups: list[Group]
    method: Refit
    noise: float  # the factor on the groups' noise variances


@dataclass(frozen=True)
class Fit:
    states: list[State]  # one a group
    shared: State


def load(job: Job, part: Part) -> Training:
    """Read a problem, and set the noise level and τ from all of its rows if they are unknown."""
    share = Share(job, part, range(job.vectors))
    summary, method = summarise(job, share.survey()[0]), job.method
    assert isinstance(method, Variational)
    share.normalise(summary)
    fit = Fit([{} for _ in share.groups], {})
    with precision(summary.dtype):
        for stage in method.stages(summary)[:-1]:
            fit = _converged(
                stage, summary, share.groups, _begun(stage, summary, share.groups, fit)
            )
            if isinstance(stage, Lengths):
                potentials = stage._terms(fit.shared).completed(summary.x_scale)
                method = replace(method, potential=potentials)
    noise = fit.shared.get("noise", 1.0)
    return Training(summary, jax.device_get(share.groups), Refit(**vars(method)), noise)


def settings(training: Training) -> State:
    """The parameters as finally used."""
    summary, method = training.summary, training.method
    found = {"method": "Variational", "variances": method._estimator(summary)[0]}
    noise = noise_level(summary, training.noise)
    return found | {"noise_variance": noise} | described(method._potentials)


def refit(training: Training, fit: Fit | None, mask: np.ndarray) -> Fit:
    """The posterior given the rows in `mask`, from the `fit` to fewer of them."""
    summary, method = training.summary, training.method
    with precision(summary.dtype):
        groups = [restricted(group, mask) for group in training.groups]
        groups = [variances.densified(group) if summary.exact else group for group in groups]
        if fit is None:
            fit = Fit([{} for _ in groups], {"noise": training.noise})
            fit = _begun(method, summary, groups, fit)
        else:
            states = zip(fit.states, map(compiled.back, groups), strict=True)
            shared = fit.shared | {"inner": 1}
            fit = Fit([state | {"back": back} for state, back in states], shared)
        fit = _converged(method, summary, groups, fit)
        return Fit(jax.device_get(fit.states), fit.shared)


def forecast(training: Training, fit: Fit, mask: np.ndarray) -> list[Forecast]:
    """For each group, what the posterior leaves open about the rows outside `mask`."""
    summary, found = training.summary, []
    kind, rank = training.method._estimator(summary)
    with precision(summary.dtype):
        for whole, state in zip(training.groups, fit.states, strict=True):
            if kind == "probes":
                values = _variances(whole, state["draws"], training.noise)
            else:
                group, weights = restricted(whole, mask), fit.shared["weights"]
                values = _responses(whole, group, weights, training.noise, kind, rank)
            values = np.asarray(values).reshape(whole.count, -1, mask.size) * ~mask.ravel()
            found.append(Forecast(values, kind == "probes", whole.real, whole.y.dtype.kind == "c"))
    return found


def _begun(stage: Stage, summary: Summary, groups: Sequence[Group], fit: Fit) -> Fit:
    states, statistics = _on_each(stage.begin, summary, groups, fit.states, fit.shared)
    return Fit(states, stage.start(summary, fit.shared, statistics))


def _converged(stage: Stage, summary: Summary, groups: Sequence[Group], fit: Fit) -> Fit:
    """`fit` after the stage's rounds, the last of which has found the variances."""
    (tolerance, rounds), states, shared = stage.stopping(summary), fit.states, fit.shared
    for number in range(rounds):
        message = stage.message(shared) | {"round": number}
        states, statistics = _on_each(stage.step, summary, groups, states, message)
        shared, record = stage.update(summary, shared, statistics | {"round": number})
        if tolerance and "variance" in statistics and record["change"] <= tolerance:
            break
    return Fit(states, shared)


def _on_each(
    call: Any, summary: Summary, groups: Sequence[Group], states: Sequence[State], message: State
) -> tuple[list[State], State]:
    replies = [call(summary, *pair, message) for pair in zip(groups, states, strict=True)]
    statistics, _ = combine((jax.device_get(found), []) for _, found in replies)
    plain = {name: value if np.ndim(value) else float(value) for name, value in statistics.items()}
    return [state for state, _ in replies], plain


def _measured(whole: Group, deviations: Array, noise: Any) -> Array:
    """F u / σ for deviations u, as (vector, j, *rows)."""

    def one(forward: Any, _: Any, u: Array, own: Array) -> Array:
        return jax.vmap(forward.forward)(u) / jnp.sqrt(noise * own)

    return whole.map(one, deviations, whole.noise)


@jax.jit
def _variances(whole: Group, draws: Array, noise: Any) -> Array:
    return squared(_measured(whole, draws, noise)).mean(1)


@partial(jax.jit, static_argnames=("kind", "rank"))
def _responses(
    whole: Group, group: Group, weights: Array, noise: Any, kind: str, rank: int
) -> Array:
    if kind == "lanczos":
        return _measured(
            whole, variances.lanczos_root(conditional(group, weights, noise), rank), noise
        )
    root = variances.exact_root(Direct(variances.densified(group), weights, noise))
    return _measured(whole, jnp.broadcast_to(root, (whole.count, *root.shape[1:])), noise)

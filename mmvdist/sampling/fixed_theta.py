"""Draws of x with θ held at its MAP estimate. Glaubitz and Gelb (2024), section 3.5."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import xarray as xr
from jax import Array

from mmvdist.engine.running import RunOptions
from mmvdist.errors import InputError
from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.draws import draw
from mmvdist.linalg.group import Group
from mmvdist.methods.alternating import Alternating
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemSource
from mmvdist.protocol import Output, Stage, State, Summary
from mmvdist.sampling import diagnostics
from mmvdist.sampling.chains import CHAIN, Chains
from mmvdist.sampling.plan import Plan
from mmvdist.sampling.results import run_chains
from mmvdist.sampling.rounds import WORKERS, Rounds
from mmvdist.sampling.running import fitting
from mmvdist.solving import checked_request


def at_map(
    problem: Problem,
    method: Alternating,
    *,
    draws: int = 1000,
    thin: int | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    """Solve `problem`, and draw independently from the Gaussian of x given the θ that was found.

    This is the distribution whose standard deviation `solve(..., std=True)` gives. It ignores the
    uncertainty in θ, such as where an edge lies.

    Args:
        problem: The data and how they were measured.
        method: An `IAS` or a `GSBL`.
        draws: How many.
        thin: As for `mmvdist.sample`.
        seed: As for `mmvdist.sample`.
        tolerance: As for `mmvdist.solve`.
        max_rounds: As for `mmvdist.solve`.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree like that of `mmvdist.sample`, with one chain of `x`.
    """
    if not isinstance(method, Alternating):
        raise InputError(f"method is {method!r}: give an instance of mmvdist.IAS or mmvdist.GSBL")
    source = ProblemSource(problem, method.group_covariance)
    plan = Plan.of(1, draws, 0, thin, seed, source.labels.batch, fitting(problem, 1))
    request = checked_request(tolerance, max_rounds, std=False)
    return run_chains(Chains(source, 1), _AtMap(plan, method), request, **options)


@dataclass(frozen=True, eq=False)
class _AtMap(Rounds):
    method: Alternating

    def stages(self, summary: Summary) -> Sequence[Stage]:
        return [*self.method.stages(summary), self]

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        return local | {"centre": local["x"]}, {}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        return shared

    def _draw_x(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[Any, State]:
        method, key = self.method, self.plan.key(summary.entry, WORKERS, message["round"])
        weights = method._weights((message if method.sharing == "joint" else local)["theta"])
        x, steps = _around(group, local["centre"], weights, message["noise"], key)
        return x, {"max_steps": steps}

    def _draw_rest(
        self, summary: Summary, shared: State, statistics: State
    ) -> tuple[State, dict[str, Output]]:
        return {}, {}

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        return _without_outputs(self.method.finish(summary, group, local, shared))

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        solved = _without_outputs(self.method.conclude(summary, shared, statistics))
        return super().conclude(summary, shared, statistics) | solved

    def review(self, result: Callable[[], xr.Dataset]) -> xr.Dataset:
        found = result()
        summary = diagnostics.summarise(found, self.plan)
        converged = {"converged": found["converged"].variable.all(CHAIN)}
        return xr.Dataset(converged | diagnostics.labelled(found, self.plan, summary))


def _without_outputs(found: State) -> State:
    return {name: value for name, value in found.items() if not isinstance(value, Output)}


@jax.jit
def _around(group: Group, centre: Array, weights: Array, noise: Any, key: Array) -> Any:
    gaussian = conditional(group, weights, noise)
    deviation, steps = draw(gaussian, gaussian.perturbation(key), jnp.zeros_like(centre))
    return centre + deviation, steps

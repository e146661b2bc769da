"""Draws of x with θ held at its MAP estimate. Glaubitz and Gelb (2024), section 3.5."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import jax
import xarray as xr

from mmvdist.arrays import Array
from mmvdist.engine.run import RunOptions
from mmvdist.errors import InputError
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared, WhiteNoise
from mmvdist.messages import ProblemInfo, Reply, Result, SolveOptions, Stage, State
from mmvdist.methods.map.alternating import Alternating, Largest
from mmvdist.methods.map.any_prior import map_estimate
from mmvdist.methods.method import Method
from mmvdist.priors.base import Prior
from mmvdist.problem.definition import Problem, with_operators
from mmvdist.reductions import ABSENT, DriverOnly
from mmvdist.sampling import diagnostics
from mmvdist.sampling.chains.observations import ProblemChains
from mmvdist.sampling.chains.stepwise import Drawn, Local, StepwiseChain, Tally, Variables
from mmvdist.sampling.plan import WORKERS, Plan
from mmvdist.sampling.results import run_chains


def at_map(
    problem: Problem,
    method: Alternating | Prior,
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
        method: An `IAS` or a `GSBL`, or a prior, which stands for its MAP estimate.
        draws: How many.
        thin: As for `mmvdist.sample`.
        seed: As for `mmvdist.sample`.
        tolerance: As for `mmvdist.solve`.
        max_rounds: As for `mmvdist.solve`.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree like that of `mmvdist.sample`, with one chain of `x`.
    """
    method = map_estimate(method) if isinstance(method, Prior) else method
    if not isinstance(method, Alternating):
        raise InputError(
            f"method is {method!r}: give an instance of mmvdist.IAS or mmvdist.GSBL, or a prior"
        )
    with_operators(problem).require_known_model("the Gaussian at a MAP estimate")
    plan = Plan.of(problem, 1, draws, 0, thin, seed, options)
    chains, solving = ProblemChains(method.pose(problem), plan), SolveOptions(tolerance, max_rounds)
    return run_chains(chains, AtMap(plan, method), solving, **options)


class AtMap(StepwiseChain, Method, kind="draws at a MAP estimate"):
    """The stages of `method`, and then a chain that draws x alone."""

    class Shared(NamedTuple):
        solved: Alternating.Shared
        largest: Largest | None
        tally: DriverOnly[Tally] = Tally()

    method: Alternating

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [*self.method.stages(info), *super().stages(info)]

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        theta = None if self.method.sharing == "joint" else local.theta
        largest = self.method.local_result(info, group, local, shared).statistics
        return Local(local.x, None, local.x, theta), largest

    def init_global(self, info: ProblemInfo, shared: State, largest: Largest | None) -> Shared:
        solved = Alternating.Shared(ABSENT, shared.noise_factor, ABSENT) if largest else shared
        return self.Shared(solved, largest)

    def _draw_x(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        weights = self.method._weights(shared.solved.theta if local.theta is None else local.theta)
        key = self.plan.key(info.entry, WORKERS, info.round)
        x, steps = _around(group, local.centre, weights, shared.solved.noise_factor, key)
        return x, Drawn(steps=steps)

    def _noise_factor(self, shared: Shared) -> float:
        return shared.solved.noise_factor

    def _draw_rest(
        self, info: ProblemInfo, shared: Shared, drawn: Drawn
    ) -> tuple[State, Variables]:
        return shared, {}

    def global_result(self, info: ProblemInfo, shared: State, statistics: None) -> Result:
        solved = self.method.global_result(info, shared.solved, shared.largest)
        return super().global_result(info, shared, None).adding(**solved.attributes)

    def review(self, result: xr.Dataset) -> xr.Dataset:
        summary = diagnostics.summarise(result, self.plan)
        return diagnostics.of_independent_draws(result, self.plan, summary)


@jax.jit
def _around(
    group: Prepared, centre: Array, weights: Array, noise_factor: float, key: Array
) -> tuple[Array, Array]:
    # With zero data, a draw is the deviation from the mean.
    centred = Gaussian.of(replace(group, back=0 * group.back), weights, noise_factor)
    deviation, steps = centred.draw(WhiteNoise.normal(group, key), 0 * centre)
    return centre + deviation, steps

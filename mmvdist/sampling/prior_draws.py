"""Draws from the prior, and the data that they would give."""

from typing import Unpack

import xarray as xr
from numpy.typing import ArrayLike

from mmvdist.engine.run import RunOptions
from mmvdist.messages import ProblemInfo, Result
from mmvdist.priors.base import Prior
from mmvdist.problem.definition import Problem, with_operators
from mmvdist.sampling import diagnostics
from mmvdist.sampling.chains.kernels import Kernel
from mmvdist.sampling.chains.numpyro_kernels import FromPrior
from mmvdist.sampling.chains.observations import WholeChains
from mmvdist.sampling.chains.whole import ChainState, WholeChain
from mmvdist.sampling.plan import Plan
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.target import Target
from mmvdist.sampling.results import run_chains


def sample_prior(
    problem: Problem,
    prior: Prior | None = None,
    *,
    draws: int = 500,
    seed: int = 0,
    groups: ArrayLike | None = None,
    group_covariance: ArrayLike | None = None,
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    """Independent draws of all unknowns from their priors, to see what a model expects.

    A prior says nothing of the transform's null space, such as a signal's mean, so there x has the
    value that fits the data. Under a transform with more rows than unknowns, x is the signal whose
    rows come nearest to independent draws.

    Args:
        problem: The data and how they were measured.
        prior: As for `mmvdist.sample`, but not `ImagePrior`, which is learned from the data.
        draws: How many.
        seed: As for `mmvdist.sample`.
        groups: As for `mmvdist.sample`.
        group_covariance: As for `mmvdist.sample`.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree with ArviZ's groups `prior`, `prior_predictive` and `observed_data`.
    """
    problem, target = Target.posed(with_operators(problem), prior, groups, group_covariance)
    plan = Plan.of(problem, 1, draws, 0, 1, seed, options)
    return run_chains(WholeChains(problem, plan), PriorDraws(plan, target), **options)


class PriorDraws(WholeChain, kind="draws from the prior"):
    _draws_group = "prior"

    def _kernel(self, info: ProblemInfo, posterior: Posterior) -> Kernel:
        return FromPrior()

    def global_result(self, info: ProblemInfo, shared: ChainState, statistics: None) -> Result:
        return super().global_result(info, shared, None).adding(method="prior")

    def review(self, result: xr.Dataset) -> xr.Dataset:
        return diagnostics.of_independent_draws(result, self.plan, {})

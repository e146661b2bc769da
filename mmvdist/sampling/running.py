"""`sample`: draws from the full posterior of a problem."""

import math
from typing import Literal, Unpack

import xarray as xr

from mmvdist.engine.running import RunOptions
from mmvdist.operators.base import DENSE_LIMIT
from mmvdist.parameters import check_choice, check_count
from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemSource
from mmvdist.protocol import Request
from mmvdist.sampling.chains import Chains
from mmvdist.sampling.kernels import KernelChain
from mmvdist.sampling.matrix_free import GibbsRounds
from mmvdist.sampling.plan import KEPT_BYTES, Plan
from mmvdist.sampling.propriety import checked_prior, redundancy
from mmvdist.sampling.results import run_chains
from mmvdist.sampling.sampler import Target


def sample(
    problem: Problem,
    prior: Hyperprior | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    sampler: Literal["auto", "gibbs", "nuts"] = "auto",
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    """Draw x, θ and any unknown scale and noise level from their joint posterior.

    A run whose chains have not mixed gives a `ConvergenceWarning`.

    Args:
        problem: The data and how they were measured.
        prior: `GeneralizedGamma` (the default), `GammaPrecision` or `Horseshoe`.
        chains: How many independent chains. They run side by side, on threads or on `client`.
        draws: In each chain, after the warm-up.
        warmup: Draws that each chain discards first: by default 200 for Gibbs on up to 1024
            unknowns in a vector, and otherwise 500.
        thin: Keep one draw in this many. By default all are kept, up to 256 MB for a problem.
        seed: The same seed gives the same draws, however the work is spread.
        sampler: "auto" is "gibbs". "nuts" is NumPyro's, which is far slower on these posteriors.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree in ArviZ's layout. `posterior` has `x` as (chain, draw, batch..., vector, *shape),
        `theta`, and where they were unknown `noise_variance` and `vartheta` or `tau`. A complex x
        has a last dimension `part`. `summary` has each one's `_mean`, `_std`, `_lower` and `_upper`
        (90%), `_rhat` and `_ess`, such as `x_rhat`. The root has `converged`.
    """
    check_choice("sampler", sampler, ("auto", "gibbs", "nuts"))
    source, prior = ProblemSource(problem), checked_prior(prior)
    nuts = sampler == "nuts"
    whole = nuts or _is_small(source)
    if warmup is None:
        warmup = 200 if whole and not nuts else 500
    plan = Plan.of(chains, draws, warmup, thin, seed, source.labels.batch, fitting(problem, chains))
    target = Target(prior, redundancy(problem, prior))
    method = KernelChain(plan, target, nuts) if whole else GibbsRounds(plan, target)
    return run_chains(Chains(source, chains, whole), method, Request(), **options)


def fitting(problem: Problem, chains: int) -> int:
    """How many draws of x and θ a chain keeps by default."""
    check_count("chains", chains)
    unknowns = problem.vectors * math.prod(problem.shape) * (1 if problem._real else 2)
    numbers = unknowns + math.prod(problem._transforms[0].out_shape)
    dtype = problem._data.dtype
    return KEPT_BYTES // (chains * numbers * dtype.itemsize // (1 + (dtype.kind == "c")))


def _is_small(source: ProblemSource) -> bool:
    """Whether the engine factorises it. Vectors that a covariance couples may count as one."""
    size = math.prod(source.problem.shape)
    if (
        not source.splits
        and not source.part(source.labels.index(0), range(source.vectors))._can_rotate()
    ):
        size *= source.vectors
    return size <= DENSE_LIMIT

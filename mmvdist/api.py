"""The three things to do with a problem: solve it, sample its posterior, or choose its rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import mmvdist
from mmvdist.engine.run import RunOptions, run
from mmvdist.errors import InputError
from mmvdist.io.hints import as_words
from mmvdist.messages import SolveOptions
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.notices import warn
from mmvdist.parameters import check_choice
from mmvdist.priors.base import Prior
from mmvdist.priors.image.prior import ImagePrior
from mmvdist.problem.base import checked_problem

# Whatever needs JAX is imported where it is used, since `ImagePrior` on a scan needs none of it.
if TYPE_CHECKING:
    from distributed import Client

    from mmvdist import Method, Problem, Variational


def solve(
    problem: Problem,
    method: Method | Prior | None = None,
    *,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    std: bool = False,
    draws: int | None = None,
    keep: str | Sequence[str] | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Recover the signals of `problem`.

    Args:
        problem: The data and how they were measured.
        method: How to solve it. The default is `Evidence()`. A prior stands for the method
            that suits it: the evidence for `ImagePrior`, and the MAP estimate for any other.
        tolerance: Stop once no vector of x changes by more than this fraction in a round. Each
            method has a default.
        max_rounds: Stop after this many rounds in any case, with a `ConvergenceWarning`.
        std: Add `std`, the posterior standard deviation of one real component of x, and `x_draws`
            for `mmvdist.sampling.region_mean` and `mmvdist.sampling.derive`.
        draws: Keep so many of those draws, and not 16. It implies `std`.
        keep: Which of the large variables `x`, `theta`, `std` and `x_draws` the result has. By
            default it has all.

    Keyword Args:
        client (distributed.Client): Run on this Dask cluster, not in this process.
        store (str | PathLike): Write the result to this zarr store, a path or an fsspec URL, as
            the run goes. The result that is returned reads from it lazily.
        resume (bool): Continue the run in `store`, if there is one. Data and settings must match.
        overwrite (bool): Replace `store`, once the new result is whole.
        checkpoint_seconds (float): The least time between checkpoints in `store`; 10 by default.
        progress (bool): Show progress on standard error.

    Returns:
        `x` as (batch..., vector, *shape), `theta`, `noise_variance`, `converged`, `reliable`, and
        by round `objective`, `change`, `residual` and `seconds`. The attributes name the method and
        each parameter as finally used. Where the data contradict the model, `reliable` is false,
        and a `ReliabilityWarning` and the attribute `doubts` say why. Where `Evidence` selects rows
        there is `row_probability`, and where the attribute `noise_model` names "student" there is
        `outlier_probability`.
    """
    kept = None if keep is None else tuple(sorted(set(as_words(keep) or ())))
    solving = SolveOptions(tolerance, max_rounds, bool(std) or draws is not None, draws, kept)
    if checked_problem(problem).noise_prior is not None:
        warn("only mmvdist.sample uses the distribution of noise_variance, so here it is estimated")
    if isinstance(method, ImagePrior):
        return run(*ImageEvidence.posed(method, problem), solving, **options)
    method = as_method(mmvdist.Evidence() if method is None else method)
    return run(method.pose(problem), method, solving, **options)


def as_method(given: object) -> Method:
    """The method that `given`, a method or a prior with a density, stands for."""
    from mmvdist.methods.evidence.covariance import CovarianceEvidence
    from mmvdist.methods.map.any_prior import map_estimate

    if type(given) is mmvdist.Evidence and isinstance(given.group_covariance, str):
        return CovarianceEvidence(**vars(given))
    if isinstance(given, mmvdist.Method):
        return given
    if isinstance(given, Prior):
        return map_estimate(given)
    raise InputError(f"method is {given!r}: give an instance such as mmvdist.IAS(), or a prior")


def sample(
    problem: Problem,
    prior: Prior | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    sampler: Literal["auto", "gibbs", "nuts"] = "auto",
    groups: ArrayLike | None = None,
    group_covariance: ArrayLike | Literal["learn"] | None = None,
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    """Draw x, θ and all else that is unknown from their joint posterior.

    That is any unknown scale and noise level, the unknowns of a `noise_model` that the problem
    names, and the parameters of a `Parametric` operator. A run whose chains have not mixed gives a
    `ConvergenceWarning`. With `resume=True` and more `draws`, a run in a store is extended.

    Args:
        problem: The data and how they were measured.
        prior: `GeneralizedGamma` (the default), or any other `Prior`. Under `ImagePrior` the
            chains sample around the variances that `solve` learns, and are calibrated as its `std`.
        chains: How many independent chains. They run side by side, on threads or on `client`.
        draws: In each chain, after the warm-up.
        warmup: Draws that each chain discards first: by default 200 where Gibbs has an exact
            solver, 20 for `ImagePrior`, and otherwise 500.
        thin: Keep one draw in this many. By default all are kept, up to 256 MB for a problem, and
            a run that is resumed keeps its own.
        seed: The same seed gives the same draws, however the work is spread.
        sampler: "auto" is "gibbs". "nuts" is NumPyro's, which is far slower on these posteriors.
        groups: A label for each row of the transform. Rows with one label share a θ.
        group_covariance: As for `Evidence`: a matrix across the vectors, or "learn" to sample it.
        **options: Where and how to run, as for `mmvdist.solve`.

    Returns:
        A tree in ArviZ's layout. `posterior` has `x` as (chain, draw, batch..., vector, *shape),
        `theta`, and where they were unknown `noise_variance` and `vartheta` or `tau`. A complex x
        has a last dimension `part`. `summary` has each one's `_mean`, `_std`, `_lower` and `_upper`
        (90%), `_rhat` and `_ess`, such as `x_rhat`. `observed_data`, `posterior_predictive` and
        `log_likelihood` each have `y`. The root has `converged` and `reliable`.
        Under `ImagePrior`, `vartheta` is the geometric mean of θ, which is itself not kept, and the
        problem of a scan gives the tree of `mmvdist.mri.sample`.
    """
    from mmvdist.sampling.plan import Plan
    from mmvdist.sampling.results import run_chains

    check_choice("sampler", sampler, ("auto", "gibbs", "nuts"))
    nuts = sampler == "nuts"
    checked_problem(problem)
    if isinstance(prior, ImagePrior) and not nuts:
        from mmvdist.sampling.chains.image import image_chain

        if groups is not None or group_covariance is not None:
            raise InputError(
                "ImagePrior has its own groups and covariance: leave out groups and "
                "group_covariance, or use another prior"
            )
        images, method = ImageEvidence.posed(prior, problem)
        plan = Plan.of(images, chains, draws, warmup, thin, seed, options, usual_warmup=20)
        return run_chains(*image_chain(images, method, plan), **options)

    from mmvdist.problem.definition import with_operators
    from mmvdist.sampling.chains.choice import chain_for, is_factorised
    from mmvdist.sampling.posterior.target import Target

    problem, target = Target.posed(with_operators(problem), prior, groups, group_covariance)
    usual = 200 if is_factorised(problem) and not nuts else 500
    plan = Plan.of(problem, chains, draws, warmup, thin, seed, options, usual_warmup=usual)
    return run_chains(*chain_for(problem, target, plan, nuts), **options)


def choose_measurements(
    problem: Problem | Sequence[Problem],
    count: int,
    *,
    candidates: Sequence[Any] | np.ndarray | None = None,
    start: Iterable[int] = (),
    method: Variational | None = None,
    client: Client | None = None,
    **options: Any,
) -> xr.Dataset:
    """Choose `count` blocks of the forward operator's rows, one by one, by information gain.

    Source: Seeger and Nickisch (2011), section 6.

    Args:
        problem: Training data with every row measured. Each problem of a list or a batch is a
            training example with a posterior of its own, and their gains are summed.
        count: How many candidates the design has in the end, `start` included.
        candidates: For each, booleans that broadcast to the shape of one vector of y, or flat
            indices into it. They may overlap. By default they are the parts of a forward operator
            that is a `Stack`, and otherwise the entries of its first axis.
        start: The numbers of the candidates that are measured in any case.
        method: The posterior. A missing τ or noise level is set from all rows of an example.
        client: Refit the examples and score the candidates on this Dask cluster.
        **options: `store`, `resume` and the others, as for `mmvdist.solve`.

    Returns:
        `chosen` (step), the candidates in order; `gain` (step), each one's log det (I + F A⁻¹ Fᵀ
        / σ²), NaN for those of `start`; `score` (step, candidate), that of all still open; and
        `mask`, 1 on the chosen rows.
    """
    from mmvdist.design.choosing import Design

    problems = problem if isinstance(problem, Sequence) else [problem]
    method = mmvdist.Variational() if method is None else method
    examples, design = Design.of(problems, count, candidates, start, method, client)
    return run(examples, design, SolveOptions(), kind="design", client=client, **options)

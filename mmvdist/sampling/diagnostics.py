"""Summaries of a posterior, and whether its chains have mixed."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mmvdist.reliability import DOUBTS
from mmvdist.sampling import moments
from mmvdist.sampling.chains import CHAIN
from mmvdist.sampling.plan import Plan

PROBABILITY = 0.9  # of the stored interval
MOST_RHAT, LEAST_ESS = 1.05, 100
# Some entries fail by chance, so in a variable with more than MANY the worst share SPARED may fail.
MANY, SPARED = 2000, 0.05
BLOCK = 2**20  # numbers that are ranked at a time


def summarise(result: xr.Dataset, plan: Plan) -> dict[str, xr.Variable]:
    """Statistics of each variable in "posterior": from its moments, if it has any."""
    import dask

    found: dict[str, xr.Variable] = {}
    for name in [str(n).removeprefix("posterior/") for n in result if "posterior/" in str(n)]:
        draws = result[f"posterior/{name}"].variable
        values = dict(zip(("lower", "upper"), _apply(_interval, 2, draws), strict=True))
        tallied = "log_theta" if name == "theta" else name
        if f"moments/{tallied}_mean" in result:
            keys = ("mean", "drift", "std", "batch_std")
            sums = (result[f"moments/{tallied}_{key}"].variable for key in keys)
            rest = _apply(partial(moments.pooled, draws=plan.draws), 4, *sums)
        else:
            rest = _apply(_of_draws, 4, draws)
        values |= zip(("mean", "std", "rhat", "ess"), rest, strict=True)
        if name == "theta":  # under a heavy-tailed prior, θ need not have moments
            del values["mean"], values["std"]
        (values,) = dask.compute(values, scheduler="threads")
        found |= {f"{name}_{key}": value.astype(draws.dtype) for key, value in values.items()}
    return found


def _apply(function: Callable[..., Any], count: int, *variables: xr.Variable) -> Any:
    """`function` of arrays with (chain, draw) last, for one stored chunk of the rest at a time."""
    core = [dim for dim in (CHAIN, "draw") if dim in variables[0].dims]
    whole = dict.fromkeys(core, -1)
    return xr.apply_ufunc(
        function,
        *(variable.chunk(whole) if variable.chunks else variable for variable in variables),
        input_core_dims=[core] * len(variables),
        output_core_dims=[[]] * count,
        dask="parallelized",
        output_dtypes=[float] * count,
    )


def _interval(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    # Weibull's positions make the interval hold a new draw as often as it says, from few draws too.
    tail, pooled = (1 - PROBABILITY) / 2, draws.reshape(*draws.shape[:-2], -1)
    return tuple(np.quantile(pooled, [tail, 1 - tail], axis=-1, method="weibull"))


def _of_draws(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    flat = draws.reshape(-1, *draws.shape[-2:])
    blocks = np.array_split(flat, min(math.ceil(flat.size / BLOCK), len(flat)))
    found = np.concatenate([_of_block(block.astype(float)) for block in blocks], axis=1)
    return tuple(found.reshape(4, *draws.shape[:-2]))


def _of_block(draws: np.ndarray) -> np.ndarray:
    """Mean, standard deviation, and the rank-normalised R-hat and bulk effective sample size."""
    from numpyro.diagnostics import effective_sample_size  # NumPyro is slow to import

    half = draws.shape[2] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    folded = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    bulk, tails = _normal_scores(halves), _normal_scores(folded)
    scores = np.stack([bulk, tails])
    rhat = moments.split_rhat(scores.mean(2).mT, scores.var(2, ddof=1).mean(1), half).max(0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ess = effective_sample_size(bulk)
        # Very short chains can give any number, of either sign.
        most = halves[0].size * np.log10(halves[0].size)
        ess = np.where((ess < 0) | (ess > most), most, ess)
        return np.stack([draws.mean((1, 2)), draws.std((1, 2), ddof=1), rhat, ess])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each variable's ranks as Gaussian quantiles, (chain, draw, variable). Ties go by order."""
    flat = draws.reshape(len(draws), -1)
    count, scores = flat.shape[1], np.empty_like(flat)
    quantiles = ndtri((np.arange(1, count + 1) - 3 / 8) / (count + 1 / 4))
    np.put_along_axis(scores, np.argsort(flat, axis=1), quantiles[None], axis=1)
    return np.moveaxis(scores.reshape(draws.shape), 0, -1)


def labelled(
    result: xr.Dataset, plan: Plan, summary: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """`summary` as a group of the result, and the coordinates of all groups."""
    found = {f"summary/{name}": variable for name, variable in summary.items()}
    for group in {str(name).split("/")[0] for name in result} & {"posterior", "sample_stats"}:
        for dim, size in ((CHAIN, plan.chains), ("draw", plan.kept)):
            found[f"{group}/{dim}"] = xr.Variable(dim, np.arange(size))
    if any("part" in variable.dims for variable in summary.values()):
        part = xr.Variable("part", np.array(["real", "imag"], object))
        found |= {"posterior/part": part, "summary/part": part}
    return found


def verdict(result: xr.Dataset, plan: Plan, summary: Mapping[str, xr.Variable]) -> xr.Dataset:
    """`converged` for each problem, and the worst diagnostics. NaN in `summary` is not judged."""
    names = [name.removesuffix("_rhat") for name in summary if name.endswith("_rhat")]
    rhats = [_worst(summary[f"{name}_rhat"], plan) for name in names]
    sizes = [-_worst(-summary[f"{name}_ess"], plan) for name in names]
    rhat, ess = (xr.Variable.concat(values, "name") for values in (rhats, sizes))
    worst = np.argmax(np.nan_to_num([value.max() for value in rhats]))
    found = {"converged": ~((rhat > MOST_RHAT) | (ess < LEAST_ESS)).any("name")}
    attrs = {"worst_rhat": float(rhat.max()), "worst_ess": float(ess.min())}
    if "sample_stats/diverging" in result:
        attrs["divergences"] = int(np.sum(result["sample_stats/diverging"].values))
    return xr.Dataset(found, attrs=attrs | {"worst_variable": names[worst]})


def with_reliability(verdict: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """`verdict` with `reliable` for each problem, and the first doubts that any chain has."""
    flags = result["reliable"].variable
    verdict = verdict.assign(reliable=flags.all(CHAIN))
    if isinstance(texts := result.attrs.get(DOUBTS), list):
        by_problem = np.array(texts, object).reshape(flags.sizes[CHAIN], -1).T
        first = [next(filter(None, own), "") for own in by_problem]
        verdict.attrs[DOUBTS] = first[0] if len(set(first)) == 1 else first
    return verdict


def _worst(values: xr.Variable, plan: Plan) -> xr.Variable:
    """The largest value in each problem of the batch, or nearly if there are many."""

    def largest(own: np.ndarray) -> float:
        own = own[~np.isnan(own)]
        spared = SPARED if own.size > MANY else 0
        return float(np.quantile(own, 1 - spared, method="higher")) if own.size else np.nan

    ordered = values.transpose(*plan.batch, ...)
    shape = ordered.shape[: len(plan.batch)]
    found = [largest(own) for own in ordered.values.reshape(math.prod(shape), -1)]
    return xr.Variable(plan.batch, np.reshape(found, shape))


def complaints(result: xr.Dataset) -> list[str]:
    """What is wrong with a finished run, and what to do about it."""
    attrs, converged, found = result.attrs, result["converged"].values, []
    if "worst_rhat" in attrs and not converged.all():
        unmixed, problems = np.sum(~converged), converged.size
        where = f" in {unmixed} of {problems} problems" if problems > 1 else ""
        other = ", or use sampler='gibbs'" if attrs["method"] == "NUTS" else ""
        found.append(
            f"the chains have not mixed{where}: R-hat reaches {attrs['worst_rhat']:.3g} (in "
            f"{attrs['worst_variable']}) and the effective sample size falls to "
            f"{attrs['worst_ess']:.0f}, where at most {MOST_RHAT} and at least {LEAST_ESS} are "
            f"needed, so the intervals may be too narrow; raise draws and warmup (--draws, "
            f"--warmup){other}"
        )
    if count := attrs.get("divergences"):
        found.append(
            f"{count} draws of NUTS diverged, so it may have missed part of the posterior: "
            "use sampler='gibbs'"
        )
    if count := int(np.sum(attrs.get("unfinished_solves", 0))):
        found.append(
            f"conjugate gradients did not settle in {count} draws of x, which leaves them too "
            "narrow: check noise_variance, or use a prior that keeps θ further from 0"
        )
    return found

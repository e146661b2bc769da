"""Summaries of a posterior, and whether its chains have mixed."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mmvdist.messages import DRAW
from mmvdist.reliability import DOUBTS
from mmvdist.sampling import moments
from mmvdist.sampling.plan import CHAIN, Plan

PROBABILITY = 0.9  # of the stored interval
MOST_RHAT, LEAST_ESS = 1.05, 100
# Some entries fail by chance, so in a variable with more than MANY the worst share SPARED may fail.
MANY, SPARED = 2000, 0.05
GROSS_RHAT = 1.2  # but none by this much, which chance does not reach even in a million entries
BLOCK = 2**20  # numbers that are ranked at a time


def summarise(result: xr.Dataset, plan: Plan) -> dict[str, xr.Variable]:
    """Statistics of each variable in "posterior": from its moments, if it has any."""
    import dask

    found: dict[str, xr.Variable] = {}
    for name in [
        str(n).removeprefix("posterior/") for n in result if str(n).startswith("posterior/")
    ]:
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
    core = [dim for dim in (CHAIN, DRAW) if dim in variables[0].dims]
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
    # What is known, such as a parameter with no spread, has nothing to mix.
    rhat, ess = np.where(np.ptp(draws, (1, 2)) > 0, [rhat, ess], np.nan)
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
    labels = {CHAIN: np.arange(plan.chains), DRAW: np.arange(plan.kept)}
    labels["part"] = np.array(["real", "imag"], object)
    for name, variable in [*result.variables.items(), *found.items()]:
        group, is_inner, _ = str(name).partition("/")
        for dim in labels.keys() & set(variable.dims if is_inner else ()):
            found[f"{group}/{dim}"] = xr.Variable(dim, labels[dim])
    return found


def verdict(
    result: xr.Dataset,
    plan: Plan,
    summary: Mapping[str, xr.Variable],
    bulk: Mapping[str, xr.Variable],
) -> xr.Dataset:
    """`converged` for each problem, and the worst diagnostics in all of `summary`.

    The entries in `bulk` must nearly all pass, and no entry at all may be gross. NaN is not judged.
    """

    def worst(variables: Mapping[str, xr.Variable], key: str, sign: int, spared: float) -> Any:
        own = [sign * values for name, values in variables.items() if name.endswith(key)]
        return sign * np.fmax.reduce([_largest(values, plan, spared) for values in own])

    rhat, ess = worst(summary, "_rhat", 1, 0), worst(summary, "_ess", -1, 0)
    fails = (worst(bulk, "_rhat", 1, SPARED) > MOST_RHAT) | (rhat > GROSS_RHAT)
    fails |= worst(bulk, "_ess", -1, SPARED) < LEAST_ESS
    attrs = {"worst_rhat": float(np.fmax.reduce(rhat, None)), **_worst_place(summary)}
    attrs["worst_ess"] = float(np.fmin.reduce(ess, None))
    if "sample_stats/diverging" in result:
        attrs["divergences"] = int(np.sum(result["sample_stats/diverging"].values))
    return xr.Dataset({"converged": (plan.batch, ~fails)}, attrs=attrs)


def _worst_place(summary: Mapping[str, xr.Variable]) -> dict[str, Any]:
    """The variable and the entry with the largest R-hat."""
    rhats = {name: values.fillna(0) for name, values in summary.items() if name.endswith("_rhat")}
    name = max(rhats, key=lambda name: float(rhats[name].max()))
    variable, rhat = name.removesuffix("_rhat"), rhats[name]
    places = zip(rhat.dims, np.unravel_index(np.argmax(rhat.values), rhat.shape), strict=True)
    index = ", ".join(f"{dim}={place}" for dim, place in places)
    return {
        "worst_variable": variable,
        "worst_place": f"{variable}[{index}]" if index else variable,
    }


def of_independent_draws(
    result: xr.Dataset, plan: Plan, summary: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """The review of draws that have nothing to mix."""
    converged = {"converged": result["converged"].variable.all(CHAIN)}
    return with_reliability(xr.Dataset(converged | labelled(result, plan, summary)), result)


def with_reliability(verdict: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """`verdict` with `reliable` for each problem, and the first doubts that any chain has."""
    flags = result["reliable"].variable
    verdict = verdict.assign(reliable=flags.all(CHAIN))
    if isinstance(texts := result.attrs.get(DOUBTS), list):
        by_problem = np.array(texts, object).reshape(flags.sizes[CHAIN], -1).T
        first = [next(filter(None, own), "") for own in by_problem]
        verdict.attrs[DOUBTS] = first[0] if len(set(first)) == 1 else first
    return verdict


def _largest(values: xr.Variable, plan: Plan, spared: float) -> np.ndarray:
    """The largest value in each problem of the batch, but for the share `spared` if it has many."""

    def largest(own: np.ndarray) -> float:
        own = own[~np.isnan(own)]
        share = 1 - spared if own.size > MANY else 1
        return float(np.quantile(own, share, method="higher")) if own.size else np.nan

    ordered = values.transpose(*plan.batch, ...)
    shape = ordered.shape[: len(plan.batch)]
    return np.reshape(list(map(largest, ordered.values.reshape(math.prod(shape), -1))), shape)


def complaints(result: xr.Dataset) -> list[str]:
    """What is wrong with a finished run, and what to do about it."""
    attrs, converged, found = result.attrs, result["converged"].values, []
    if "worst_rhat" in attrs and not converged.all():
        unmixed, problems = np.sum(~converged), converged.size
        where = f" in {unmixed} of {problems} problems" if problems > 1 else ""
        place = attrs.get("worst_place", attrs["worst_variable"])
        other = ", or use sampler='gibbs'" if attrs["method"] == "NUTS" else ""
        found.append(
            f"the chains have not mixed{where}: R-hat reaches {attrs['worst_rhat']:.3g} (in "
            f"{place}) and the effective sample size falls to "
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

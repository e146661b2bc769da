"""A result's estimate and its draws, whichever run made them, and the interval that they give."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.messages import DRAW, ERROR_DRAW
from mmvdist.sampling.plan import CHAIN

PARTS = ["real", "imag"]


class Drawn(NamedTuple):
    """The draws lie along (chain, draw) if they are a sampler's, and else along `ERROR_DRAW`."""

    estimate: xr.DataArray
    draws: xr.DataArray

    @classmethod
    def of(cls, result: Any, name: str) -> "Drawn":
        names = with_draws(result)
        if name not in names:
            others = f"choose the variable from {', '.join(names)}; or " if names else ""
            raise InputError(
                f"the result has no `{name}_draws`: {others}compute it with std=True (--std), and "
                "for a scan with the default method; or sample the posterior"
            )
        root = result.to_dataset() if isinstance(result, xr.DataTree) else result
        if f"{name}_draws" in root:
            return cls(root[name], root[f"{name}_draws"])
        draws = result["posterior"].dataset[name]
        if name in root:
            return cls(root[name], draws)
        if f"{name}_mean" in result["summary"]:
            return cls(result["summary"].dataset[f"{name}_mean"], draws)
        return cls(draws.median((CHAIN, DRAW), skipna=False), draws)  # θ may have no mean


def with_draws(result: Any) -> list[str]:
    """The names of the variables that have draws."""
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise InputError(
            f"the result is a {type(result).__name__}: give the whole Dataset or DataTree that "
            "solve, reconstruct, sample or fit returned"
        )
    is_posterior = isinstance(result, xr.DataTree) and "posterior" in result.children
    kept = [str(name) for name in result.data_vars if f"{name}_draws" in result.data_vars]
    return [*kept, *map(str, result["posterior"].data_vars if is_posterior else ())]


def summary(estimate: xr.DataArray, draws: xr.DataArray, probability: float) -> xr.Dataset:
    """`mean`, `std`, `lower` and `upper`. Complex values get them for each `part`."""
    from scipy.stats import t

    tail, estimate, draws = tail_of(probability), in_parts(estimate), in_parts(draws)
    if ERROR_DRAW in draws.dims:  # Student's t allows for the few draws that a result keeps
        std = ((draws - estimate) ** 2).mean(ERROR_DRAW, skipna=False) ** 0.5
        reach = t.isf(tail, draws.sizes[ERROR_DRAW]) * std
        lower, upper = estimate - reach, estimate + reach
    else:
        lower, upper = quantiles(draws, tail)
        std = draws.std((CHAIN, DRAW), ddof=1, skipna=False)
    return xr.Dataset({"mean": estimate, "std": std, "lower": lower, "upper": upper})


def quantiles(draws: xr.DataArray, tail: float) -> list[xr.DataArray]:
    ends = draws.quantile([tail, 1 - tail], (CHAIN, DRAW), method="weibull", skipna=False)
    return [ends.isel(quantile=end, drop=True) for end in (0, 1)]


def tail_of(probability: float) -> float:
    """The share that lies on either side of a central interval."""
    if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
        raise InputError(f"probability lies between 0 and 1, such as 0.9; it is {probability!r}")
    return (1 - probability) / 2


def in_parts(values: xr.DataArray) -> xr.DataArray:
    """Complex values as real ones, with a last dimension `part`."""
    if values.dtype.kind != "c":
        return values
    both = xr.concat([values.real, values.imag], "part").transpose(..., "part")
    return both.assign_coords(part=PARTS)


def as_complex(values: xr.DataArray) -> xr.DataArray:
    """The inverse of `in_parts`."""
    if "part" not in values.indexes or list(values.indexes["part"]) != PARTS:
        return values
    real, imaginary = (values.sel(part=part, drop=True) for part in PARTS)
    return (real + 1j * imaginary).assign_attrs(values.attrs)

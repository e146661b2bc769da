"""Credible intervals: of each entry, of a region's mean, or of the difference between two."""

from typing import Any

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.messages import ERROR_DRAW


def interval(result: xr.Dataset | xr.DataTree, probability: float = 0.9) -> xr.Dataset:
    """The central credible interval of each entry of x, as `lower` and `upper`.

    Args:
        result: From `sample`, whose draws give the quantiles, or from `solve(..., std=True)`,
            which is taken as Gaussian. Complex x gets an interval for each `part`. For a scan, the
            interval is that of `image`.
        probability: The share of the posterior inside.
    """
    from scipy.special import ndtri

    tail = _tail_of(probability)
    if isinstance(result, xr.DataTree) and "posterior" in result.children:
        lower, upper = _ends(_estimate_and_draws(result)[1].compute(), tail)
        return xr.Dataset({"lower": lower, "upper": upper})
    centre, std = ("image", "image_std") if "image" in result else ("x", "std")
    if std not in result:
        raise InputError(f"the result has no `{std}`: compute it with std=True")
    mean, reach = _in_parts(xr.DataArray(result[centre])), float(-ndtri(tail)) * result[std]
    return xr.Dataset({"lower": mean - reach, "upper": mean + reach})


def region_mean(
    result: xr.Dataset | xr.DataTree, region: Any, *, minus: Any = None, probability: float = 0.9
) -> xr.Dataset:
    """The mean of `image`, or else of `x`, over a region, with its interval.

    Neighbouring errors are correlated, so the interval comes from whole draws, and not from `std`.

    Args:
        result: From `sample`, or from `solve` or `reconstruct` with `std=True`.
        region: Booleans, or weights that are not negative. An array lies on the last axes, and a
            DataArray on the dimensions that it names. Each other dimension keeps its own means.
        minus: A second region, whose mean is subtracted. To compare two frames, give both regions
            the frames' dimension too.
        probability: The share of cases that the interval is to hold.

    Returns:
        `mean`, `std`, `lower` and `upper`. A complex x gets them for each `part`.

    Examples:
        >>> y = np.repeat([0.0, 1.0], 20) + np.random.default_rng(0).normal(0, 0.1, (1, 40))
        >>> result = mmv.solve(mmv.Problem(y, None, ops.Difference(40), 0.01), std=True)
        >>> right = np.arange(40) >= 20
        >>> step = mmv.sampling.region_mean(result, right, minus=~right)
        >>> bool(step["lower"] < 1 < step["upper"])
        True
    """
    from scipy.stats import t

    tail = _tail_of(probability)
    estimate, draws = _estimate_and_draws(result)
    weights = _weights(region, estimate, "region")
    if minus is not None:
        second = _weights(minus, estimate, "minus")
        if set(second.dims) != set(weights.dims):
            raise InputError(
                f"region lies on {weights.dims} and minus on {second.dims}: give both the same "
                "dimensions"
            )
        weights = weights - second

    def over_region(values: xr.DataArray) -> xr.DataArray:
        # A problem that failed is NaN, which spoils only the regions that reach into it.
        in_double = values.astype(np.result_type(values.dtype, float))
        terms = (in_double * weights).where(weights != 0, 0)
        return _in_parts(terms.sum(weights.dims, skipna=False).compute())

    mean, each = over_region(estimate), over_region(draws)
    if isinstance(result, xr.DataTree):
        lower, upper = _ends(each, tail)
        std = each.std(("chain", "draw"), ddof=1, skipna=False)
    else:  # Student's t allows for the few draws that a result keeps
        std = ((each - mean) ** 2).mean(ERROR_DRAW, skipna=False) ** 0.5
        reach = t.isf(tail, each.sizes[ERROR_DRAW]) * std
        lower, upper = mean - reach, mean + reach
    return xr.Dataset({"mean": mean, "std": std, "lower": lower, "upper": upper})


def _estimate_and_draws(result: Any) -> tuple[xr.DataArray, xr.DataArray]:
    if isinstance(result, xr.DataTree) and "posterior" in result.children:
        if "image" in result["posterior"]:
            return result.dataset["image"], result["posterior"].dataset["image"]
        return result["summary"].dataset["x_mean"], result["posterior"].dataset["x"]
    name = "image" if "image" in result else "x"
    if f"{name}_draws" not in result:
        raise InputError(
            f"the result has no `{name}_draws`: compute it with std=True (--std), and for a scan "
            "with the default method; or sample the posterior"
        )
    return result[name], result[f"{name}_draws"]


def _weights(region: Any, estimate: xr.DataArray, name: str) -> xr.DataArray:
    """`region` on the dimensions of `estimate`, with the sum 1."""
    dims = [dim for dim in estimate.dims if dim != "part"]
    if not isinstance(region, xr.DataArray):
        values = np.asarray(region)
        if not 0 < values.ndim <= len(dims):
            raise InputError(f"{name} has shape {values.shape}: give it on the last of {dims}")
        region = xr.DataArray(values, dims=dims[-values.ndim :])
    sizes = {dim: estimate.sizes[dim] for dim in dims}
    if not region.sizes.items() <= sizes.items():
        raise InputError(f"{name} has the sizes {dict(region.sizes)}: match the result's, {sizes}")
    labels = {dim: estimate.indexes[dim] for dim in region.indexes if dim in estimate.indexes}
    region = region.reset_coords(drop=True).reindex(labels)
    if region.dtype.kind not in "biuf" or not ((region >= 0) & np.isfinite(region)).all():
        raise InputError(
            f"{name} must hold booleans, or finite weights that are not negative, for the same "
            "coordinates as the result"
        )
    if not region.any():
        raise InputError(f"{name} is empty: mark at least one entry")
    return region / region.sum(dtype=float)


def _ends(draws: xr.DataArray, tail: float) -> list[xr.DataArray]:
    ends = draws.quantile([tail, 1 - tail], ("chain", "draw"), method="weibull", skipna=False)
    return [ends.isel(quantile=end, drop=True) for end in (0, 1)]


def _tail_of(probability: float) -> float:
    """The share that lies on either side of a central interval."""
    if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
        raise InputError(f"probability lies between 0 and 1, such as 0.9; it is {probability!r}")
    return (1 - probability) / 2


def _in_parts(values: xr.DataArray) -> xr.DataArray:
    """Complex values as real ones, with a last dimension `part`."""
    if values.dtype.kind != "c":
        return values
    both = xr.concat([values.real, values.imag], "part").transpose(..., "part")
    return both.assign_coords(part=["real", "imag"])

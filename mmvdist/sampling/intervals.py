"""Credible intervals: of each entry, of a region's mean, or of the difference between two."""

from typing import Any

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io.layout import MAIN_VARIABLES
from mmvdist.sampling.draws import Drawn, in_parts, quantiles, summary, tail_of, with_draws


def interval(result: xr.Dataset | xr.DataTree, probability: float = 0.9) -> xr.Dataset:
    """The central credible interval of each entry of x, as `lower` and `upper`.

    Args:
        result: From `sample`, whose draws give the quantiles, or from `solve(..., std=True)`,
            which is taken as Gaussian. Complex x gets an interval for each `part`. For a scan, the
            interval is that of `image`, and for a fit that of its main map.
        probability: The share of the posterior inside.
    """
    from scipy.special import ndtri

    tail = tail_of(probability)
    if isinstance(result, xr.DataTree) and "posterior" in result.children:
        lower, upper = quantiles(Drawn.of(result, _main(result)).draws.compute(), tail)
        return xr.Dataset({"lower": lower, "upper": upper})
    centre = _main(result)
    std = "std" if centre == "x" else f"{centre}_std"
    if std not in result:
        raise InputError(f"the result has no `{std}`: compute it with std=True")
    mean, reach = in_parts(xr.DataArray(result[centre])), float(-ndtri(tail)) * result[std]
    return xr.Dataset({"lower": mean - reach, "upper": mean + reach})


def region_mean(
    result: xr.Dataset | xr.DataTree,
    region: Any,
    *,
    minus: Any = None,
    probability: float = 0.9,
    variable: str | None = None,
) -> xr.Dataset:
    """The mean of `image`, of `x` or of a fit's main map over a region, with its interval.

    Neighbouring errors are correlated, so the interval comes from whole draws, and not from `std`.

    Args:
        result: From `sample`, from `solve` or `reconstruct` with `std=True`, or from `mri.fit`.
        region: Booleans, or weights that are not negative. An array lies on the last axes, and a
            DataArray on the dimensions that it names. Each other dimension keeps its own means.
        minus: A second region, whose mean is subtracted. To compare two frames, give both regions
            the frames' dimension too.
        probability: The share of cases that the interval is to hold.
        variable: Another one that has draws, such as "image_complex" or a fit's "r2_star".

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
    tail_of(probability)
    estimate, draws = Drawn.of(result, variable or _main(result))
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
        return terms.sum(weights.dims, skipna=False).compute()

    return summary(over_region(estimate), over_region(draws), probability)


def _main(result: Any) -> str:
    """The variable that a result is about."""
    names = {*with_draws(result), *result}
    return next((name for name in MAIN_VARIABLES if name in names), "x")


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

"""Any function of a result, with the interval that the result's draws give it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.messages import DRAW, ERROR_DRAW, numbered
from mmvdist.sampling.draws import Drawn, as_complex, summary, tail_of, with_draws
from mmvdist.sampling.plan import CHAIN

USUAL = ("image_complex", "image", "x")  # the function gets the first of these that has draws


def derive(
    result: xr.Dataset | xr.DataTree,
    function: Callable[[Any], Any],
    *,
    variable: str | None = None,
    probability: float = 0.9,
) -> xr.Dataset:
    """A function of the signals or of the image, with its interval.

    The function is applied to the estimate and to every draw. So it need not be linear, and the
    errors of all that it combines count with their correlations.

    Args:
        result: From `sample`, from `solve` or `reconstruct` with `std=True`, or from `mri.fit`.
        function: It gets a DataArray with the result's labels, and returns a number, an array or a
            DataArray. That is `x`, or for a scan `image_complex`. For a fit it gets a Dataset of
            all maps.
        variable: Another variable that has draws, such as "image" or a posterior's "theta".
        probability: The share of cases that the interval is to hold.

    Returns:
        `mean`, `std`, `lower` and `upper`, for each `part` if the function is complex, and its
        `draws`. For a posterior, `mean` is that of the draws and the ends are their quantiles.
        Otherwise it is the function of the estimate, and the interval is Student's around that.

    Examples:
        >>> y = np.repeat([1.0, 3.0], 20) + np.random.default_rng(0).normal(0, 0.1, (1, 40))
        >>> result = mmv.solve(mmv.Problem(y, None, ops.Difference(40), 0.01), std=True)
        >>> ratio = mmv.sampling.derive(result, lambda x: x[0, 20:].mean() / x[0, :20].mean())
        >>> bool(ratio["lower"] < 3 < ratio["upper"])
        True
    """
    tail_of(probability)
    if not callable(function):
        raise InputError(f"function is {function!r:.40}: give one, such as lambda x: x.max()")
    estimate, draws = _arguments(result, variable)
    counting = [dim for dim in (CHAIN, DRAW, ERROR_DRAW) if dim in draws.dims]
    sizes, first = [draws.sizes[dim] for dim in counting], _labelled(function(estimate))
    values = []
    for place in np.ndindex(*sizes):
        draw = draws.isel(dict(zip(counting, place, strict=True)), drop=True)
        values.append(_labelled(function(draw.compute().copy(deep=True))))
        if values[-1].sizes != first.sizes:
            raise InputError(
                f"the function gave the shape {first.shape} for the estimate and "
                f"{values[-1].shape} for a draw: make it return one shape"
            )
    stacked = np.reshape([each.transpose(*first.dims) for each in values], (*sizes, *first.shape))
    each = xr.DataArray(stacked, first.coords, (*counting, *first.dims))
    mean = first if ERROR_DRAW in counting else each.mean(counting, skipna=False)
    return summary(mean, each, probability).assign(draws=each)


def _arguments(result: Any, variable: str | None) -> tuple[Any, Any]:
    """What the function gets for the estimate, and the same with the draws' dimensions."""
    names = with_draws(result)
    usual = [name for name in USUAL if name in names] or [name for name in USUAL if name in result]
    if variable is None and names and not usual:  # the maps of a fit
        maps = result[[*names, *(f"{name}_draws" for name in names)]].compute()
        of_maps = xr.Dataset({name: maps[f"{name}_draws"] for name in names})
        return maps[names].copy(deep=True), of_maps
    name = variable or (usual or ["x"])[0]
    estimate, draws = (each.rename(name) for each in Drawn.of(result, name))
    # A sampler's draws may be too large for the memory, and each lies in a chunk of its own.
    if ERROR_DRAW in draws.dims or "part" in draws.dims:
        draws = as_complex(draws.compute())
    return as_complex(estimate.compute().copy()), draws


def _labelled(value: Any) -> xr.DataArray:
    """What the function returned, in double precision."""
    if not isinstance(value, xr.DataArray):
        values = np.asarray(None if isinstance(value, xr.Dataset) else value)
        value = xr.DataArray(values, dims=numbered("entry", values.ndim))
    if value.dtype.kind not in "biufc":
        raise InputError("the function must return a number, or one array of numbers")
    return value.astype(np.result_type(value.dtype, float)).compute()

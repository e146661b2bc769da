"""Grain for the eye: a result's image with a share of one draw's deviation from it.

The mean of a posterior lacks the fine texture that the data leave open, so it can look waxy. A draw
has texture of the right strength, but that texture is made up.
"""

from numbers import Real

import xarray as xr

from mmvdist.errors import InputError


def with_grain(result: xr.Dataset, share: float, name: str | None = None) -> xr.Dataset:
    """`result` with that `share` of grain in the variable `name`, by default its image or x.

    The attribute `added_grain` then says so in words. With a share of 0 the result stays as it is.
    """
    if not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise InputError(f"grain is {share!r}: give a share of one draw, from 0 to 1")
    if not share:
        return result
    main = "image" if "image" in result else "x"
    if name not in (None, main):
        raise InputError(f"only {main} can get grain, and not {name}: leave out one of the two")
    if f"{main}_draws" not in result:
        raise InputError(
            "grain comes from the draws behind the error bars, and this result has none: "
            "reconstruct with --std, or solve with std=True"
        )
    mean, draws = result[main], result[f"{main}_draws"]
    draw = draws.isel({dim: 0 for dim in draws.dims if dim not in mean.dims}, drop=True)
    grainy = (mean + float(share) * (draw - mean)).assign_attrs(mean.attrs)
    return result.assign({main: grainy}).assign_attrs(
        added_grain=f"with grain: {share:.0%} of one draw"
    )

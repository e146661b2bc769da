"""The figure of one image in a result, or of one for each coil: its magnitude, and any phase."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.layout import describe_place
from mmvdist.plot import panels

MAX_COILS = 8  # how many a figure shows; `index` picks any other


def draw(result: xr.Dataset, name: str, index: Mapping[str, int]) -> Figure:
    names = [str(key) for key, array in result.items() if {"row", "column"} <= set(array.dims)]
    if name not in names:
        choices = f"choose --variable from {', '.join(names)}" if names else "drop --variable"
        raise InputError(f"the result has no image called {name}: {choices}")
    array = result[name]
    free = [str(dim) for dim in array.dims if dim not in index and dim != "coil"]
    panels.check_left(free, 2, index)
    place = {dim: 0 if dim == "map_set" else array.sizes[dim] // 2 for dim in free[:-2]}
    place |= {dim: at for dim, at in index.items() if dim in array.dims}
    array = array.isel(place)
    if "coil" in array.dims:
        coils = range(min(array.sizes["coil"], MAX_COILS))
        images = {f"coil {coil}": array.isel(coil=coil).values for coil in coils}
    else:
        images = {name: array.values}
    figure = _side_by_side(images, panels.pixel_aspect(result.attrs, free[-2:]))
    source, grain = map(result.attrs.get, ("source", "added_grain"))
    panels.caption(figure, [source, name, describe_place(place), grain])
    panels.doubt_below(figure, result, place)
    return figure


def _side_by_side(images: dict[str, NDArray], aspect: float) -> Figure:
    values = np.stack(list(images.values()))
    white, has_phase = panels.brightest(abs(values)), np.iscomplexobj(values)
    count = 2 * len(images) if has_phase else len(images)
    figure, axes = panels.grid(count, 4, aspect * values.shape[1] / values.shape[2])
    free = iter(axes)
    for title, image in images.items():
        panels.magnitude(next(free), abs(image), title, white, aspect)
        if has_phase:
            panels.phase(next(free), image, "its phase", white, aspect)
    return figure

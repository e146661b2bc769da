"""Figures of a result of `solve` or `reconstruct`: the estimate, its error bars, and θ."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.plot import motion, panels, record
from mmvdist.plot.labels import ShownVectors, place_in_words, vector_dims
from mmvdist.reliability import by_problem

CORRECTIONS = "corrections"  # the attribute
IMAGES = ("zero_filled", "image", "image_std", "theta_image")  # in the order of their panels


def draw(result: xr.Dataset, index: Mapping[str, int]) -> Figure:
    if "image" not in result and "x" not in result:
        raise InputError("the result has kept neither image nor x: name another with --variable")
    main = result["image" if "image" in result else "x"]
    batch = result["converged"].dims if "converged" in result else ()
    own = [dim for dim in main.dims if dim not in batch]
    if main.name == "image":
        vector, grid = [], [dim for dim in main.dims if dim not in index][-2:]
    else:
        vector = vector_dims(own, result.attrs)
        grid = [dim for dim in own if dim not in (*vector, *index)][-2:]
    panels.check_left(grid, 2 if main.name == "image" else 1, index)
    # Show the middle of every other dimension, unless `index` chooses another place.
    place = {str(dim): size // 2 for dim, size in main.sizes.items() if dim not in vector + grid}
    place.update(index)
    if main.name == "image":
        figure = _images(result.isel(place))
    else:
        place |= _nearest_with_data(result, [dim for dim in batch if dim not in index], place)
        problem = result.isel(place).transpose(*vector, ..., missing_dims="ignore")
        problem = problem.assign(x=problem["x"].variable.compute())
        show = record.draw if len(grid) == 1 else _vectors
        figure = show(problem, ShownVectors.of(problem["x"], vector))
    where = place_in_words(result, place)
    source, method, grain = map(result.attrs.get, ("source", "method", "added_grain"))
    panels.caption(figure, [source, method, where, _corrections(result, place), grain])
    panels.doubt_below(figure, result, place)
    return figure


def _corrections(result: xr.Dataset, place: Mapping[str, int]) -> str | None:
    if CORRECTIONS not in result.attrs:
        return None
    names = by_problem(result, CORRECTIONS).isel(place, missing_dims="ignore").values.flat[0]
    return names and f"corrected for {names}"


def _nearest_with_data(
    result: xr.Dataset, dims: Sequence[Hashable], place: Mapping[str, int]
) -> dict[str, int]:
    """The nearest problem along `dims` that has data. The middle of a map may be masked."""
    if not dims or "noise_variance" not in result:
        return {}
    fixed = {dim: at for dim, at in place.items() if dim not in dims}
    has_data = result["noise_variance"].isel(fixed, missing_dims="ignore").notnull()
    has_data = has_data.any([dim for dim in has_data.dims if dim not in dims])
    names, found = list(map(str, has_data.dims)), np.argwhere(has_data.values)
    if not found.size:
        return {}
    distances = abs(found - [place[name] for name in names]).sum(axis=1)
    return dict(zip(names, found[distances.argmin()].tolist(), strict=True))


def _images(result: xr.Dataset) -> Figure:
    image = result["image"]
    aspect, white = panels.pixel_aspect(result.attrs, image.dims), panels.brightest(image.values)
    names = [name for name in IMAGES if name in result]
    count = len(names) + len(motion.titles(result))
    columns = 3 if count > 4 else 4
    figure, axes = panels.grid(count, columns, aspect * image.shape[0] / image.shape[1])
    motion.draw(axes[len(names) :], result)
    for name, panel in zip(names, axes, strict=False):
        values = result[name].values
        if name == "image_std":
            panels.error_bar(panel, values, "standard deviation", aspect)
        elif name == "theta_image":
            panels.variance(panel, values, "θ", aspect)
        else:
            panels.magnitude(panel, values, name.replace("_", "-"), white, aspect)
    return figure


def _vectors(result: xr.Dataset, shown: ShownVectors) -> Figure:
    """Two-dimensional x: the first vectors in a row, with their standard deviations below."""
    x = abs(shown.values(result["x"]))
    std = shown.values(result["std"]) if "std" in result else x[:0]
    figure, axes = panels.grid(len(x) + len(std), len(x), x.shape[1] / x.shape[2])
    for panel, values, name in zip(axes, x, shown.names, strict=False):
        title = panels.printable(f"|x|, {name}" if name else "|x|")
        panels.magnitude(panel, values, title, panels.brightest(x))
    for panel, values in zip(axes[len(x) :], std, strict=True):
        panels.error_bar(panel, values, "standard deviation")
    return figure

"""Figures of a result of `solve` or `reconstruct`: the estimate, its error bars, and θ."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.io.layout import describe_place
from mmvdist.plot import panels

IMAGES = ("zero_filled", "image", "image_std", "theta_image")  # in the order of their panels
INTERVAL = 1.645  # the half-width of a 90% interval, in standard deviations


def draw(result: xr.Dataset, index: Mapping[str, int]) -> Figure:
    main = result["image" if "image" in result else "x"]
    batch = result["converged"].dims if "converged" in result else ()
    own = [dim for dim in main.dims if dim not in batch]
    if main.name == "image":
        kept = [dim for dim in main.dims if dim not in index][-2:]
        show = _images
    else:
        vector = panels.vector_dims(own)
        signal = [dim for dim in own[len(vector) :] if dim not in index][-2:]
        kept = vector + signal
        show = _signals if len(signal) == 1 else _vectors
    # Show the middle of every other dimension, unless `index` chooses another place.
    place = {str(dim): size // 2 for dim, size in main.sizes.items() if dim not in kept}
    place.update(index)
    figure = show(result.isel(place))
    panels.caption(
        figure, [result.attrs.get("source"), result.attrs.get("method"), describe_place(place)]
    )
    panels.doubt_below(figure, result, place)
    return figure


def _images(result: xr.Dataset) -> Figure:
    image = result["image"]
    aspect, white = panels.pixel_aspect(result.attrs, image.dims), panels.brightest(image.values)
    names = [name for name in IMAGES if name in result]
    figure, axes = panels.grid(len(names), 4, aspect * image.shape[0] / image.shape[1])
    for name, panel in zip(names, axes, strict=True):
        values = result[name].values
        if name == "image_std":
            panels.error_bar(panel, values, "standard deviation", aspect)
        elif name == "theta_image":
            panels.variance(panel, values, "θ", aspect)
        else:
            panels.magnitude(panel, values, name.replace("_", "-"), white, aspect)
    return figure


def _vectors(result: xr.Dataset) -> Figure:
    """Two-dimensional x: the first vectors in a row, with their standard deviations below."""
    shape = result["x"].shape[-2:]
    x = abs(result["x"].values).reshape(-1, *shape)[: panels.MAX_VECTORS]
    std = result["std"].values.reshape(-1, *shape)[: len(x)] if "std" in result else x[:0]
    figure, axes = panels.grid(len(x) + len(std), len(x), shape[0] / shape[1])
    for place, values in enumerate(x):
        panels.magnitude(axes[place], values, f"|x|, vector {place}", panels.brightest(x))
    for panel, values in zip(axes[len(x) :], std, strict=True):
        panels.error_bar(panel, values, "standard deviation")
    return figure


def _signals(result: xr.Dataset) -> Figure:
    """One-dimensional x with its 90% interval, and θ in a panel below."""
    x, along = np.atleast_2d(result["x"].values), result[result["x"].dims[-1]]
    std = np.atleast_2d(result["std"].values) if "std" in result else None
    figure = Figure((8, 6), dpi=110, layout="constrained")
    top = figure.add_subplot(2 if "theta" in result else 1, 1, 1)
    for place, values in enumerate(x[: panels.MAX_VECTORS].real):
        (line,) = top.plot(along, values, label=f"vector {place}")
        if std is not None:
            low, high = values - INTERVAL * std[place], values + INTERVAL * std[place]
            top.fill_between(along, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    label = "Re x" if np.iscomplexobj(x) else "x"
    top.set_ylabel(label if std is None else f"{label}, 90% interval")
    top.set_xlabel(str(along.name), parse_math=False)
    panels.legend_above(top)
    if "theta" in result:
        bottom = figure.add_subplot(2, 1, 2, xlabel="row of the transform", ylabel="θ")
        theta = np.atleast_2d(result["theta"].values)[: panels.MAX_VECTORS]
        bottom.semilogy(theta.T, ".-", linewidth=0.5)
    return figure

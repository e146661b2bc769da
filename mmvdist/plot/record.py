"""The figure of one-dimensional signals: x, and below it θ, the rows in use and the outliers."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mmvdist.plot import panels
from mmvdist.plot.labels import Abscissa, ShownVectors, plain, with_units

INTERVAL = 1.645  # the half-width of a 90% interval, in standard deviations
FAINT = 0.05  # a probability below this gets no mark


def draw(result: xr.Dataset, shown: ShownVectors) -> Figure:
    below = {"theta": _theta, "row_probability": _rows_in_use, "outlier_probability": _outliers}
    names = [name for name in below if name in result and result[name].ndim]
    if "outlier_probability" in names and not _has_curves(result["outlier_probability"], shown):
        names.remove("outlier_probability")
    heights = [3.0, *(2.0 if name == "theta" else 1.3 for name in names)]
    figure = Figure((8, sum(heights) + 1), dpi=110, layout="constrained")
    top, *others = figure.subplots(len(heights), squeeze=False, height_ratios=heights).flat
    signal = _abscissa(result["x"], result["x"])
    _signals(top, signal, result, shown)
    for name, axes in zip(names, others, strict=True):
        along = _abscissa(result[name], result["x"])
        below[name](axes, along.places, result[name], shown)
        along.label(axes)
        if along.title == signal.title and not along.texts:
            axes.set_xlim(top.get_xlim())
    return figure


def _has_curves(array: xr.DataArray, shown: ShownVectors) -> bool:
    """Whether `array` has one dimension for each vector, and any values. In a batch it may not."""
    return array.ndim == len(shown.dims) + 1 and bool(array.notnull().any())


def _abscissa(array: xr.DataArray, x: xr.DataArray) -> Abscissa:
    """The last dimension of `array`. The rows of a difference have the labels of the signal."""
    dim, of_x = array.dims[-1], x.dims[-1]
    if dim == of_x or not str(dim).startswith("coefficient"):
        return Abscissa.of(array[dim])
    if (name := f"{dim}_{of_x}") in array.coords:
        return Abscissa.of(array[name].rename(of_x))
    return Abscissa("row of the transform", np.arange(array.shape[-1]))


def _signals(axes: Axes, along: Abscissa, result: xr.Dataset, shown: ShownVectors) -> None:
    x = shown.values(result["x"])
    std = shown.values(result["std"]) if "std" in result else None
    for place, (values, name) in enumerate(zip(x.real, shown.names, strict=True)):
        (line,) = axes.plot(along.places, values, label=plain(name))
        if std is not None:
            low, high = values - INTERVAL * std[place], values + INTERVAL * std[place]
            axes.fill_between(
                along.places, low, high, color=line.get_color(), alpha=0.2, linewidth=0
            )
    label = with_units("Re x" if np.iscomplexobj(x) else "x", result["x"])
    axes.set_ylabel(label if std is None else f"{label}, 90% interval")
    along.label(axes)
    if np.isnan(x).all():
        axes.text(0.5, 0.5, "no data", transform=axes.transAxes, horizontalalignment="center")
        # A curve of NaN would give the panels no range.
        axes.plot(along.places, np.zeros(x.shape[1]), visible=False)
        axes.set_yticks([])
    elif shown.dims:
        panels.legend_above(axes)


def _curves(array: xr.DataArray, shown: ShownVectors) -> NDArray:
    """A variable on the transform's rows: one curve, or one for each of a few vectors or bands."""
    values = shown.values(array) if set(shown.dims) <= set(array.dims) else array.values
    return values.reshape(-1, values.shape[-1])[: panels.MAX_VECTORS]


def _theta(axes: Axes, places: NDArray, theta: xr.DataArray, shown: ShownVectors) -> None:
    curves = _curves(theta, shown)
    axes.plot(places, curves.T, ".-", linewidth=0.5, color="0.2" if len(curves) == 1 else None)
    axes.set(ylabel=with_units("θ", theta), yscale="log" if (curves > 0).any() else "linear")


def _rows_in_use(axes: Axes, places: NDArray, chances: xr.DataArray, shown: ShownVectors) -> None:
    curves = _curves(chances, shown)
    for number, curve in enumerate(curves):
        _stems(axes, places, curve, "0.2" if len(curves) == 1 else f"C{number}")
    axes.set_ylabel("probability that\nthe row is in use")


def _outliers(axes: Axes, places: NDArray, chances: xr.DataArray, shown: ShownVectors) -> None:
    """Those of the shown vectors in their colours, in front of those of all others in grey."""
    chances = chances.compute().fillna(0)
    _stems(axes, places, chances.max(shown.dims).values, "0.75")
    for number, curve in enumerate(shown.values(chances)):
        _stems(axes, places, curve, f"C{number}")
    axes.set_ylabel("probability\nof an outlier")


def _stems(axes: Axes, places: NDArray, chances: NDArray, colour: str) -> None:
    marked = chances > FAINT
    axes.plot(places, np.zeros(len(places)), color="0.75", linewidth=0.5)
    axes.vlines(places[marked], 0, chances[marked], colour, linewidth=0.8)
    axes.plot(places[marked], chances[marked], "o", color=colour, markersize=4)
    axes.set(ylim=(-0.05, 1.1), yticks=[0, 0.5, 1])

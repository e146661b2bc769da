"""A posterior: its mean with interval bands or uncertainty maps, and the chains' traces."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from mmvdist.plot import panels

LEVELS = ("noise_variance", "vartheta", "tau")  # the sampled scalars whose traces are shown


def draw(tree: xr.DataTree, index: Mapping[str, int]) -> Figure:
    root, tree = tree.to_dataset(), _select(tree, index)
    name = "image" if "image" in tree["posterior"] else "x"
    draws = tree["posterior"].dataset[name]
    own = [d for d in draws.dims if d not in ("chain", "draw", "part", *tree["converged"].dims)]
    vector = panels.vector_dims(own) if name == "x" else []
    grid = own[len(vector) :][-2:]
    kept = {"chain", "draw", *vector, *grid}
    # Show the middle of every other dimension, and of complex draws the real part.
    place = {str(d): 0 if d == "part" else n // 2 for d, n in draws.sizes.items() if d not in kept}
    tree = _select(tree, place)
    statistics = _statistics(tree, name)
    draws = tree["posterior"].dataset[name]

    figure = Figure((14, 8), dpi=110, layout="constrained")
    places = figure.add_gridspec(2, 1, height_ratios=(5, 3))
    top, bottom = (figure.add_subfigure(places[row]) for row in (0, 1))
    if len(grid) == 2:
        first = dict.fromkeys(map(str, vector), 0)
        statistics, draws, place = statistics.isel(first), draws.isel(first), place | first
        _maps(top.subplots(1, 4), statistics, panels.pixel_aspect(tree.attrs, grid))
    else:
        _bands(top.subplots(), statistics)
    _traces(bottom, tree, draws, statistics)
    where = ", ".join("real part" if d == "part" else f"{d} {n}" for d, n in place.items())
    verdict = "" if tree.dataset["converged"].all() else "NOT CONVERGED"
    panels.caption(figure, [tree.attrs.get("source"), tree.attrs.get("method"), where, verdict])
    panels.doubt_below(figure, root, {**place, **index})
    return figure


def _select(tree: xr.DataTree, place: Mapping[str, int]) -> xr.DataTree:
    """Like `tree.isel`, which fails on a group that lacks a dimension of the root."""
    return tree.map_over_datasets(lambda group: group.isel(place, missing_dims="ignore"))


def _statistics(tree: xr.DataTree, name: str) -> xr.Dataset:
    node = tree if name == "image" else tree["summary"]
    mean = node["image" if name == "image" else "x_mean"]
    rest = {key: node[f"{name}_{key}"] for key in ("std", "lower", "upper", "rhat")}
    return xr.Dataset({"mean": mean, **rest}).compute()


def _maps(axes: NDArray, statistics: xr.Dataset, aspect: float) -> None:
    mean = statistics["mean"].values
    panels.magnitude(axes[0], abs(mean), "posterior mean", panels.brightest(abs(mean)), aspect)
    panels.error_bar(axes[1], statistics["std"].values, "standard deviation", aspect)
    panels.rhat(axes[2], statistics["rhat"].values, aspect)
    middle = len(mean) // 2
    axes[0].axhline(middle, color="C0", linewidth=0.6)
    _bands(axes[3], statistics.isel({statistics["mean"].dims[0]: middle}))
    axes[3].set_title("along the line")


def _bands(axes: Axes, statistics: xr.Dataset) -> None:
    along = statistics[statistics["mean"].dims[-1]]
    places = along.values if along.dtype.kind in "iufM" else np.arange(along.size)
    lines = [np.atleast_2d(statistics[key].values) for key in ("mean", "lower", "upper")]
    for number, mean, lower, upper in zip(range(panels.MAX_VECTORS), *lines, strict=False):
        axes.plot(places, mean, f"C{number}", linewidth=1, label=f"vector {number}")
        axes.fill_between(places, lower, upper, color=f"C{number}", alpha=0.3, linewidth=0)
    axes.set_ylabel("mean and 90% interval")
    axes.set_xlabel(str(along.name), parse_math=False)
    if len(lines[0]) > 1:
        panels.legend_above(axes)


def _traces(
    figure: SubFigure, tree: xr.DataTree, draws: xr.DataArray, statistics: xr.Dataset
) -> None:
    """Plot the chains of the worst-mixed entry, of the least certain entry, and of `LEVELS`."""
    traces = {}
    for title, key in (("worst R-hat", "rhat"), ("widest", "std")):
        values = statistics[key].fillna(0)
        at = [int(n) for n in np.unravel_index(np.argmax(values.values), values.shape)]
        traces[f"{draws.name}{at}: {title}"] = draws.isel(dict(zip(values.dims, at, strict=True)))
    posterior = tree["posterior"].dataset
    traces |= {name: posterior[name] for name in LEVELS if name in posterior}
    for axes, (title, trace) in zip(figure.subplots(1, len(traces)), traces.items(), strict=True):
        axes.plot(trace.transpose("draw", "chain").values, linewidth=0.6, alpha=0.8)
        axes.set(title=title, xlabel="kept draw, a colour for each chain")
        if title in LEVELS and trace.max() > 10 * trace.min():
            axes.set_yscale("log")

"""A posterior: its mean with interval bands or uncertainty maps, and the chains' traces."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.plot import panels
from mmvdist.plot.labels import (
    Abscissa,
    ShownVectors,
    place_in_words,
    plain,
    vector_dims,
    with_units,
)

LEVELS = ("noise_variance", "vartheta", "tau")  # the sampled scalars whose traces are shown


def draw(tree: xr.DataTree, index: Mapping[str, int]) -> Figure:
    if "posterior" not in tree.children:
        raise InputError(
            "these are draws from a prior: plot its group `prior` with xarray or ArviZ"
        )
    root, name = tree.to_dataset(), "image" if "image" in tree["posterior"] else "x"
    draws = all_draws = tree["posterior"].dataset[name]
    own = [d for d in draws.dims if d not in ("chain", "draw", "part", *tree["converged"].dims)]
    vector = vector_dims(own, root.attrs) if name == "x" else []
    vector, own = ([dim for dim in dims if dim not in index] for dims in (vector, own))
    if own == vector:  # one entry of each vector is left, so the curve runs across them
        vector = []
    grid = own[len(vector) :][-2:]
    panels.check_left(grid, 1, index)
    if chosen := {"chain", "draw"} & set(index):
        raise InputError(f"the figure shows every {chosen.pop()}: choose no place along those")
    tree = _select(tree, index)
    draws = tree["posterior"].dataset[name]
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
        number = ShownVectors.of(statistics["mean"], vector).numbers[0]
        at = np.unravel_index(number, [statistics.sizes[dim] for dim in vector])
        first = dict(zip(map(str, vector), map(int, at), strict=True))
        statistics, draws, place = statistics.isel(first), draws.isel(first), place | first
        _maps(top.subplots(1, 4), statistics, panels.pixel_aspect(tree.attrs, grid))
    else:
        _bands(top.subplots(), statistics)
    _traces(bottom, tree, draws, statistics)
    shown = {dim: at for dim, at in {**index, **place}.items() if dim != "part"}
    where, part = place_in_words(all_draws, shown), "real part" if "part" in place else ""
    verdict = "" if tree.dataset["converged"].all() else "NOT CONVERGED"
    source, method = tree.attrs.get("source"), tree.attrs.get("method")
    panels.caption(figure, [source, method, where, part, verdict])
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
    *vector, dim = statistics["mean"].dims
    along, shown = Abscissa.of(statistics[dim]), ShownVectors.of(statistics["mean"], vector)
    lines = [shown.values(statistics[key]) for key in ("mean", "lower", "upper")]
    for name, mean, lower, upper in zip(shown.names, *lines, strict=True):
        (line,) = axes.plot(along.places, mean, linewidth=1, label=plain(name))
        axes.fill_between(
            along.places, lower, upper, color=line.get_color(), alpha=0.3, linewidth=0
        )
    axes.set_ylabel(with_units("mean and 90% interval", statistics["mean"]))
    along.label(axes)
    if len(shown.names) > 1:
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

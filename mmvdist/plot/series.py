"""All images along one dimension, in one window: side by side, or one after the other."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io.echo_times import ECHO_TIME
from mmvdist.plot import panels
from mmvdist.plot.labels import place_in_words
from mmvdist.plot.shown import Shown

MAX_PANELS, MAX_FRAMES = 36, 500  # of a montage and of a movie. A longer series is thinned
MAX_COLUMNS, MAX_WIDTH = 6, 18.0  # of a montage; the second in inches
FRAME_DPI = 160


def _series(
    result: xr.Dataset, name: str | None, dim: str | None, index: Mapping[str, int], most: int
) -> tuple[Shown, list[str], str]:
    """The images, a title for each, and a phrase that says if some were left out."""
    name = Shown.of(result, name, index).name
    sizes = {str(d): n for d, n in result[name].sizes.items() if d not in index}
    others = list(sizes)[:-2]
    if dim is None and others:
        dim = max(others, key=sizes.__getitem__)
    if dim is None or dim not in others:
        choices = (
            f"give --series one of {', '.join(others)}" if others else "draw it as one picture"
        )
        raise InputError(f"{name} has no series{f' along {dim}' if dim else ''}: {choices}")
    step = math.ceil(sizes[dim] / most)
    titles = [_title(result, dim, at) for at in range(0, sizes[dim], step)]
    shown = Shown.of(result.isel({dim: slice(None, None, step)}), name, index, dim)
    whole = Shown(result, name, shown.place, shown.array)
    return whole, titles, f"one in {step}" if step > 1 else ""


def _title(result: xr.Dataset, dim: str, at: int) -> str:
    times = result.coords.get(ECHO_TIME)
    if times is not None and times.dims == (dim,) and times.dtype.kind in "iuf":
        return f"{dim} {at}: {times.values[at]:g} ms"
    return panels.printable(place_in_words(result, {dim: at}))


def montage(result: xr.Dataset, name: str | None, dim: str, index: Mapping[str, int]) -> Figure:
    shown, titles, thinned = _series(result, name, dim, index, MAX_PANELS)
    columns = math.ceil(len(titles) / math.ceil(len(titles) / MAX_COLUMNS))
    figure, axes = shown.grid(len(titles), columns)
    figure.set_size_inches(*figure.get_size_inches() * min(1, MAX_WIDTH / figure.get_figwidth()))
    for panel, values, title in zip(axes, shown.array.values, titles, strict=True):
        shown.panel(panel, values, title)
    shown.caption(figure, shown.title, thinned)
    return figure


def frames(
    result: xr.Dataset, name: str | None, dim: str | None, index: Mapping[str, int]
) -> Iterator[Figure]:
    """One figure, which shows the next image each time."""
    shown, titles, thinned = _series(result, name, dim, index, MAX_FRAMES)
    figure, (axes,) = shown.grid(1, 1)
    figure.set_dpi(FRAME_DPI)
    images = shown.array.values if shown.is_map else np.abs(shown.array.values)
    shown.panel(axes, images[0], titles[0])
    shown.caption(figure, shown.title, thinned)
    for values, title in zip(images, titles, strict=True):
        axes.images[0].set_data(values)
        axes.title.set_text(title)
        yield figure
        figure.set_layout_engine("none")  # or the image would move with the width of its title

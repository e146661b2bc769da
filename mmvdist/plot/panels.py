"""The panels that our figures are made of."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FixedFormatter, MaxNLocator
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.layout import describe_place
from mmvdist.reliability import DOUBTS, by_problem

INCHES = 3.6  # the width of a panel
WINDOWED = "windowed"  # marks the images that a window applies to
MAX_VECTORS = 4  # how many vectors a figure shows


def grid(count: int, columns: int, height: float = 1.0) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` times as high as wide."""
    rows = int(np.ceil(count / columns))
    size = (INCHES * min(count, columns), (INCHES * np.clip(height, 0.4, 2) + 0.2) * rows + 0.9)
    figure = Figure(size, dpi=110, layout=ConstrainedLayoutEngine(h_pad=0.12))
    return figure, [figure.add_subplot(rows, min(count, columns), n + 1) for n in range(count)]


def brightest(values: NDArray) -> float:
    """The value to show as white: a few hot pixels must not darken the rest."""
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, 99.7) or finite.max() or 1) if finite.size else 1.0


def pixel_aspect(attrs: Mapping[Any, Any], dims: Sequence[Hashable]) -> float:
    """A pixel's height over its width, in an image with these two `dims`."""
    sizes = attrs.get("voxel_size_mm", ())[::-1]
    voxel = dict(zip(("column", "row", "depth"), sizes, strict=False))
    tall, wide = (voxel.get(str(dim), 1.0) for dim in dims)
    return float(tall / wide)


def check_left(free: Sequence[Hashable], needed: int, index: Mapping[str, int]) -> None:
    """Refuse an `index` that leaves too few `free` dimensions for a curve or an image."""
    if len(free) < needed:
        what = "curve" if needed == 1 else "image"
        raise InputError(
            f"there is no {what} to draw at {describe_place(index)}: choose places only along "
            f"dimensions other than the {what}'s own"
        )


def magnitude(axes: Axes, values: NDArray, title: str, white: float, aspect: float = 1.0) -> None:
    _show(axes, values, title, aspect, cmap="gray", norm=Normalize(0, white), gid=WINDOWED)


def limits(values: NDArray) -> tuple[float, float]:
    """The range of a map, without its few most extreme pixels."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [2, 98]) if finite.size else (0, 1)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def quantity(
    axes: Axes,
    values: NDArray,
    title: str,
    window: tuple[float, float],
    aspect: float,
) -> None:
    colours = colormaps["viridis"].with_extremes(bad="black")
    _show(axes, values, title, aspect, cmap=colours, norm=Normalize(*window), gid=WINDOWED)
    _colour_bar(axes, format="%g", ticks=MaxNLocator(4))


def difference(axes: Axes, values: NDArray, title: str, aspect: float, top: float = 0.0) -> None:
    top = top or brightest(abs(values))
    _show(axes, values, title, aspect, cmap="RdBu_r", norm=Normalize(-top, top))
    _colour_bar(axes, format="%g", ticks=MaxNLocator(4, symmetric=True))


def set_window(figure: Figure, window: tuple[float, float]) -> None:
    """Give the figure's images and its main map these limits."""
    images = figure.findobj(lambda artist: artist.get_gid() == WINDOWED)
    if not images:
        raise InputError("this figure has no image for a window: leave that out")
    for image in images:
        image.set_clim(*window)  # type: ignore[attr-defined]


def phase(axes: Axes, values: NDArray, title: str, white: float, aspect: float = 1.0) -> None:
    """Show the phase as a colour, which fades to black where there is too little signal."""
    angles, limits = np.angle(values), Normalize(-np.pi, np.pi)
    _show(
        axes, angles, title, aspect, cmap="twilight_shifted", norm=limits, interpolation="nearest"
    )
    veil = np.zeros((*angles.shape, 4))
    veil[..., 3] = 1 - np.nan_to_num(abs(values) / (0.15 * white)).clip(0, 1)
    axes.imshow(veil, aspect=aspect)
    _colour_bar(axes, ticks=[-np.pi, 0, np.pi], format=FixedFormatter(["−π", "0", "π"]))


def error_bar(
    axes: Axes,
    values: NDArray,
    title: str,
    aspect: float = 1.0,
    top: float | None = None,
) -> None:
    colours = colormaps["magma"].with_extremes(bad="black")
    _show(axes, values, title, aspect, cmap=colours, norm=Normalize(0, top or brightest(values)))
    # Each label is a full number, because there is no room below for a common factor.
    _colour_bar(axes, format="%g", ticks=MaxNLocator(4))


def variance(axes: Axes, values: NDArray, title: str, aspect: float = 1.0) -> None:
    """Show variances on a logarithmic scale of one to four decades."""
    values, top = np.asarray(values, float), brightest(values)
    bottom = np.clip(np.min(values, where=values > 0, initial=top), top * 1e-4, top / 20)
    _show(axes, np.maximum(values, bottom), title, aspect, norm=LogNorm(bottom, top))
    _colour_bar(axes)


def rhat(axes: Axes, values: NDArray, aspect: float = 1.0) -> None:
    _show(axes, values, "R-hat", aspect, cmap="Reds", norm=Normalize(1, 1.1))
    _colour_bar(axes, extend="max")


def _show(axes: Axes, values: NDArray, title: str, aspect: float, **style: Any) -> None:
    axes.imshow(values, aspect=aspect, **style)
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()


def _colour_bar(axes: Axes, **style: Any) -> None:
    below = axes.inset_axes((0.05, -0.06, 0.9, 0.04))
    axes.figure.colorbar(axes.images[0], cax=below, orientation="horizontal", **style)


def legend_above(axes: Axes) -> None:
    """A legend in one line, or in two if its names are long."""
    is_long = any(len(name) > 14 for name in axes.get_legend_handles_labels()[1])
    columns = MAX_VECTORS // 2 if is_long else MAX_VECTORS
    axes.legend(ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def caption(figure: Figure, phrases: Sequence[object]) -> None:
    """Title the figure with the `phrases` that are not empty. They are never read as TeX."""
    text = " · ".join(str(phrase) for phrase in phrases if phrase)
    figure.suptitle(
        textwrap.fill(printable(text), int(10 * figure.get_figwidth())), parse_math=False
    )


def doubt_below(figure: Figure, result: xr.Dataset, place: Mapping[str, int]) -> None:
    """Write in red below the figure that the problem at `place`, or another, is not reliable."""
    if DOUBTS not in result.attrs:
        return
    texts = by_problem(result, DOUBTS)
    if own := next(filter(None, texts.isel(place, missing_dims="ignore").values.flat), ""):
        text = f"NOT RELIABLE: {own}"
    else:
        text = f"NOT RELIABLE in {(texts != '').sum().item()} other problems: see mmvdist info"
    lines = textwrap.fill(printable(text), int(12 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.2 * (1 + lines.count("\n")))
    figure.supxlabel(lines, color="firebrick", fontsize=10, parse_math=False)

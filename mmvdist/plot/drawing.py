"""`draw`, which picks the figure that suits a result, and `movie`."""

import os
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io.formats.zarr import open_checked, open_result
from mmvdist.io.grain import with_grain
from mmvdist.io.hints import as_words
from mmvdist.io.store import GROUPS
from mmvdist.io.store.location import Location, PathLike
from mmvdist.plot import design, fit, panels, posterior, saving, solution, variable
from mmvdist.plot import reference as beside_reference
from mmvdist.plot import series as as_series


def draw(
    result: xr.Dataset | xr.DataTree | PathLike,
    name: str | None = None,
    /,
    *,
    grain: float = 0.0,
    window: Any = None,
    series: Any = None,
    reference: Any = None,
    **index: int,
) -> Figure:
    """A figure of what `solve`, `reconstruct`, `sample`, a fit or a design gave, or of its store.

    Signals are drawn along their coordinate, above θ, the rows in use and the outliers.

    Args:
        result: The result, or the path of its store.
        name: An image in the result, such as "image_complex" or "maps", to show alone.
        grain: Add this share of one draw to the image of a result with error bars, from 0 to 1.
        window: The values at the two ends of the grey scale, or of a map's colours.
        series: A dimension, whose images are shown side by side in one window.
        reference: Show the image beside this one, with their difference. It is a result, an array,
            or the path of either.
        **index: The place in a batch or a volume, such as `slice=3`. By default it is the middle.
    """
    result, root, kind = _opened(result)
    options = {"grain": grain, "window": window, "series": series, "reference": reference}
    for option, value in options.items():
        if option in _sizes(result) and isinstance(value, int | np.integer):
            # A dimension of the user's own has this name.
            index[option], options[option] = value, 0.0 if option == "grain" else None  # type: ignore[assignment]
    grain, window, series, reference = options.values()
    _check_places(result, index)
    root, limits = with_grain(root, grain, name), _limits(window)
    if series is not None and reference is not None:
        raise InputError("a figure shows either a series or a reference: choose one, and use --at")
    if series is not None:
        figure = as_series.montage(root, name, series, index)
    elif reference is not None:
        figure = beside_reference.draw(root, name, reference, index)
    elif name is not None:
        figure = variable.draw(root, name, index)
    elif kind == "design":
        figure = design.draw(root.isel(index))
    elif kind == "posterior":
        figure = posterior.draw(cast(xr.DataTree, result), index)
    else:
        figure = (fit if kind == "fit" else solution).draw(root, index)
    if limits:
        panels.set_window(figure, limits)
    return figure


def movie(
    result: xr.Dataset | xr.DataTree | PathLike,
    path: PathLike,
    name: str | None = None,
    /,
    *,
    grain: float = 0.0,
    window: Any = None,
    series: str | None = None,
    overwrite: bool = False,
    **index: int,
) -> None:
    """Write the images along `series` as a GIF at `path`. By default that is the longest dimension.

    The other arguments are those of `draw`.
    """
    saving.check_free(path, overwrite, (saving.MOVIE,))
    result, root, _ = _opened(result)
    _check_places(result, index)
    root, limits = with_grain(root, grain, name), _limits(window)

    def in_window(figure: Figure) -> Figure:
        if limits:
            panels.set_window(figure, limits)
        return figure

    saving.save_movie(map(in_window, as_series.frames(root, name, series, index)), path)


def _opened(result: Any) -> tuple[xr.Dataset | xr.DataTree, xr.Dataset, str]:
    """The result, its root, and its kind."""
    if isinstance(result, str | os.PathLike):
        result = _open(result)
    root = result.to_dataset() if isinstance(result, xr.DataTree) else result
    kind = root.attrs.get("mmvdist_kind", "result" if root is result else "posterior")
    if kind == "scan" or (kind == "result" and not {"x", "image", "converged"} & set(root)):
        raise InputError("this is not a result: run mmvdist reconstruct on it first")
    return result, root, kind


def _sizes(result: xr.Dataset | xr.DataTree) -> dict[Any, int]:
    nodes = result.subtree if isinstance(result, xr.DataTree) else [result]
    return {dim: size for node in nodes for dim, size in node.sizes.items()}


def _check_places(result: xr.Dataset | xr.DataTree, index: dict[str, int]) -> None:
    sizes = _sizes(result)
    for dim, place in index.items():
        if not isinstance(place, int | np.integer):
            raise InputError(
                f"{dim} is {place!r}: give a position, counted from 0, or select by label with "
                "result.sel first"
            )
        if not -sizes.get(dim, 0) <= place < sizes.get(dim, 0):
            raise InputError(f"there is no {dim} {place}: the result's sizes are {sizes}")


def _limits(window: object) -> tuple[float, float] | None:
    if window is None:
        return None
    try:
        low, high = map(
            float, as_words(window.tolist() if hasattr(window, "tolist") else window) or ()
        )
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"--window is {window!r}: give a low and a high value, such as 0,200")
    return low, high


def _open(path: PathLike) -> xr.Dataset | xr.DataTree:
    root = open_result(os.fspath(path), gapless=["image"])
    if root.attrs.get("mmvdist_kind") != "posterior":
        return root
    names = set(GROUPS) & set(Location.of(path).names())
    groups = {name: open_checked(os.fspath(path), name, gapless=()) for name in sorted(names)}
    return xr.DataTree.from_dict({"/": root, **groups})

"""`draw`, which picks the figure that suits a result."""

import os
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io.grain import with_grain
from mmvdist.io.store import open_store
from mmvdist.io.store.location import Location, PathLike
from mmvdist.plot import design, posterior, solution, variable


def draw(
    result: xr.Dataset | xr.DataTree | PathLike,
    name: str | None = None,
    /,
    *,
    grain: float = 0.0,
    **index: int,
) -> Figure:
    """A figure of what `solve`, `reconstruct`, `sample` or a design gave, or of its store.

    It shows the middle of a batch or a volume. `index` chooses another place, such as `slice=3`.
    Signals are drawn along their coordinate, above θ, the rows in use and the outliers.
    With the `name` of an image in the result, such as "image_complex" or "maps", it shows that one.
    `grain` adds that share of one draw to the image of a result with error bars, from 0 to 1.
    """
    if isinstance(result, str | os.PathLike):
        result = _open(result)
    root = result.to_dataset() if isinstance(result, xr.DataTree) else result
    kind = root.attrs.get("mmvdist_kind", "result" if root is result else "posterior")
    if kind == "scan" or (kind == "result" and "x" not in root and "image" not in root):
        raise InputError("this is not a result: run mmvdist reconstruct on it first")
    nodes = result.subtree if isinstance(result, xr.DataTree) else [root]
    sizes = {dim: size for node in nodes for dim, size in node.sizes.items()}
    if "grain" in sizes and isinstance(grain, int | np.integer):  # a dimension of the user's own
        index, grain = index | {"grain": grain}, 0.0
    for dim, place in index.items():
        if not isinstance(place, int | np.integer):
            raise InputError(
                f"{dim} is {place!r}: give a position, counted from 0, or select by label with "
                "result.sel first"
            )
        if not -sizes.get(dim, 0) <= place < sizes.get(dim, 0):
            raise InputError(f"there is no {dim} {place}: the result's sizes are {sizes}")
    root = with_grain(root, grain, name)
    if name is not None:
        return variable.draw(root, name, index)
    if kind == "result":
        return solution.draw(root, index)
    if kind == "design":
        return design.draw(root.isel(index))
    return posterior.draw(cast(xr.DataTree, result), index)


def _open(path: PathLike) -> xr.Dataset | xr.DataTree:
    root = open_store(path)
    if root.attrs.get("mmvdist_kind") != "posterior":
        return root
    return xr.open_datatree(Location.of(path).for_zarr, engine="zarr", consolidated=False)

"""`draw`, which picks the figure that suits a result."""

import os
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io.store import open_store
from mmvdist.io.store.location import Location
from mmvdist.plot import design, posterior, solution, variable


def draw(result: Any, name: str | None = None, /, **index: int) -> Figure:
    """A figure of what `solve`, `reconstruct`, `sample` or a design gave, or of its store.

    It shows the middle of a batch or a volume. `index` chooses another place, such as `slice=3`.
    With the `name` of an image in the result, such as "image_complex" or "maps", it shows that one.
    """
    if isinstance(result, str | os.PathLike):
        result = _open(result)
    is_tree = isinstance(result, xr.DataTree)
    kind = result.attrs.get("mmvdist_kind", "posterior" if is_tree else "result")
    if kind == "scan" or (kind == "result" and "x" not in result and "image" not in result):
        raise InputError("this is not a result: run mmvdist reconstruct on it first")
    nodes = result.subtree if is_tree else [result]
    sizes = {dim: size for node in nodes for dim, size in node.sizes.items()}
    for dim, place in index.items():
        if not -sizes.get(dim, 0) <= place < sizes.get(dim, 0):
            raise InputError(f"there is no {dim} {place}: the result's sizes are {sizes}")
    if name is not None:
        return variable.draw(result.to_dataset() if is_tree else result, name, index)
    if kind == "result":
        return solution.draw(result, index)
    if kind == "design":
        return design.draw(result.isel(index))
    return posterior.draw(result, index)


def _open(path: Any) -> Any:
    root = open_store(path)
    if root.attrs.get("mmvdist_kind") != "posterior":
        return root
    return xr.open_datatree(Location.of(path).for_zarr, engine="zarr", consolidated=False)

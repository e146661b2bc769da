"""Coil sensitivities that the user brings."""

import itertools
import os

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.containers.lazy import Complex, whole
from mmvdist.io.formats.zarr import open_checked
from mmvdist.io.guessing.arrays import Arrays, is_numeric
from mmvdist.io.hints import Hints
from mmvdist.io.layout import GRID, batch_dims, describe, sampled_dims, usual_name
from mmvdist.io.store import is_marked
from mmvdist.io.store.location import PathLike
from mmvdist.mri import coverage
from mmvdist.mri.data.survey import first_pattern
from mmvdist.notices import warn

SET = "map_set"
MAX_SETS = 4

Sizes = dict[str, int]


def with_maps(scan: xr.Dataset, maps: ArrayLike | PathLike) -> xr.Dataset:
    """`scan` with the variable `maps`: (batch..., set, coil, *grid), for any of its batch."""
    dims = scan["kspace"].dims
    sampled = [scan.sizes[dim] for dim in sampled_dims(dims)]
    grid = scan.attrs["recon_shape"] if "trajectory" in scan else sampled
    batch = {dim: scan.sizes[dim] for dim in batch_dims(dims)}
    image, cropped = (
        {"coil": scan.sizes["coil"], **dict(zip(GRID[-len(grid) :], sizes, strict=True))}
        for sizes in (grid, scan.attrs.get("recon_shape", grid))
    )
    rows_first = False
    if isinstance(maps, str | os.PathLike):
        maps, rows_first = _read(os.fspath(maps))
    variable = _named(maps, rows_first, batch, image)
    if variable is None and (variable := _named(maps, rows_first, batch, cropped)) is not None:
        variable = _uncropped(variable, image, scan)
    if variable is None:
        sizes = describe(maps.sizes) if isinstance(maps, xr.DataArray) else np.shape(maps)
        raise InputError(
            f"the maps have shape {sizes}, and the scan needs {describe(image)}: give them on that "
            f"grid, with up to {MAX_SETS} sets before the coils"
        )
    if not is_numeric(variable.dtype) or (variable.chunks is None and not variable.values.any()):
        raise InputError(
            "the maps are not numbers, or are all zero: check that they are the right array"
        )
    absent = {dim: 1 for dim in (SET, *image) if dim not in variable.dims}
    variable = variable.set_dims({**absent, **variable.sizes})
    order = [dim for dim in (*batch, SET, *image) if dim in variable.dims]
    return scan.assign(maps=variable.transpose(*order))


def _read(name: str) -> tuple[ArrayLike, bool]:
    """The one array in a file, and whether its format puts the image's axes first."""
    if formats.is_store(name) and is_marked(name) and "maps" in (result := open_checked(name)):
        return result["maps"], False
    found = formats.read(name, Hints(maps=True))
    if not isinstance(found, Arrays):
        raise InputError(
            f"{name} holds no maps: give --maps a result, or a BART, MATLAB or NumPy array"
        )
    shapes = {key: sorted(source.shape) for key, source in found.sources.items()}
    keys = [key for key, sizes in shapes.items() if len(sizes) > 1 and sizes[-2] > 1]
    if len(keys) != 1:
        listing = found.listing(list(found.sources))
        raise InputError(f"{name} holds the arrays {listing}: save the maps alone")
    source = Complex(found.sources[keys[0]])
    return source[whole(source.shape)], found.rows_first


def _named(maps: ArrayLike, rows_first: bool, batch: Sizes, image: Sizes) -> xr.Variable | None:
    """`maps` with our names for their axes, or None if they do not fit these sizes."""
    if isinstance(maps, xr.DataArray):
        return _labelled(maps, batch, image)
    return _by_sizes(np.asarray(maps), rows_first, batch, image)


def _uncropped(maps: xr.Variable, image: Sizes, scan: xr.Dataset) -> xr.Variable:
    """Maps that were cropped like an image, as a result's are, continued by their edges."""
    pattern = first_pattern(scan)
    for axis, dim in enumerate(list(image)[1:]):
        if dim in maps.dims and (size := maps.sizes[dim]) < image[dim]:
            start = image[dim] // 2 - size // 2
            maps = maps.isel({dim: (np.arange(image[dim]) - start).clip(0, size - 1)})
            if not coverage.is_whole_along(pattern, axis):
                warn(
                    f"the maps are cropped along {dim}, which is undersampled: whatever lies "
                    f"beyond them may fold into the image; give maps of all {image[dim]} pixels"
                )
    return maps


def _labelled(maps: xr.DataArray, batch: Sizes, image: Sizes) -> xr.Variable | None:
    """Name the axes of a DataArray by its own dimensions. An unknown one counts the sets."""
    names = [str(dim) if dim in batch else usual_name(dim) for dim in maps.dims]
    known = batch | image
    names = [name if name in known else SET for name in names]
    sizes = dict(zip(names, maps.shape, strict=True))
    required = {dim for dim, size in image.items() if size > 1}
    wanted = {dim: size for dim, size in known.items() if dim in sizes or dim in required}
    if len(sizes) < len(names) or sizes.pop(SET, 1) > MAX_SETS or sizes != wanted:
        return None
    return xr.Variable(names, maps.data)


def _by_sizes(values: NDArray, rows_first: bool, batch: Sizes, image: Sizes) -> xr.Variable | None:
    """Name the axes of a bare array: in NumPy's order, or in that of BART and MATLAB."""
    coil, *grid = image
    values = values.squeeze()
    for own, sets in itertools.product((list(batch), []), range(1, MAX_SETS + 1)):
        sizes = batch | image | {SET: sets}
        ours = [*own, SET, coil, *grid]
        # BART and MATLAB put the grid first, and the third axis of a volume after the other two.
        theirs = [[*axes, coil, SET, *own[::-1]] for axes in ([*grid[-2:], *grid[:-2]], grid)]
        for order in [*theirs, ours] if rows_first else [ours, *theirs]:
            names = [dim for dim in order if sizes[dim] > 1]
            if values.shape == tuple(sizes[dim] for dim in names):
                return xr.Variable(names, values)
    return None

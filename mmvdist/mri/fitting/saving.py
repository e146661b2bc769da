"""Lazy maps into a store: each slice is fitted and written by one task."""

from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import xarray as xr

from mmvdist.io import store
from mmvdist.io.layout import MISFIT
from mmvdist.io.store.location import PathLike
from mmvdist.notices import log

if TYPE_CHECKING:
    from distributed import Client


def save(
    maps: xr.Dataset,
    path: PathLike,
    overwrite: bool,
    source: PathLike | None,
    client: "Client | None",
) -> xr.Dataset:
    """The `maps`, read lazily from the store that they now have at `path`."""
    images = {str(name): each.variable for name, each in maps.items() if "row" in each.dims}
    with store.creating(path, overwrite, source) as draft:
        arrays: Any = [
            store.require_array(draft / name, dict(image.sizes), image.data.chunksize, image.dtype)  # type: ignore[arg-type]
            for name, image in images.items()
        ]
        for array, image in zip(arrays, images.values(), strict=True):
            array.attrs.update(image.attrs)
        log.info("slices to fit: %d", maps[MISFIT].data.npartitions)
        writing = da.store([each.data for each in images.values()], arrays, False, compute=False)
        small, _ = dask.compute(maps.drop_vars(list(images)), writing, scheduler=client)
        store.seal(draft, "fit", small)
    return store.open_store(path)

"""Scans from any file, or from memory, in one layout."""

from pathlib import Path

import numpy as np
import xarray as xr

from mmvdist.io.store import open_store


def open_scan(path, *, variable=None, dims=None, domain=None, trajectory=None, trajectory_units=None, matrix=None) -> xr.Dataset:  # type: ignore[no-untyped-def]
    """A lazy Dataset with `kspace` (batch..., coil, [kz,] ky, kx)."""
    if str(path).endswith(".npy"):
        return as_scan(np.load(path)).assign_attrs(source=Path(path).name, source_format="NumPy")
    return open_store(path).assign_attrs(source=Path(path).name, source_format="zarr")


def as_scan(data) -> xr.Dataset:  # type: ignore[no-untyped-def]
    """`data` in the layout of `open_scan`."""
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="kspace")
    data = np.asarray(data)
    data = data[None] if data.ndim == 2 else data
    return xr.Dataset({"kspace": (("slice", "coil", "ky", "kx")[-data.ndim :], data)})

"""An image beside its reference: their difference, and how that compares with the error bar."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.formats.zarr import open_checked
from mmvdist.plot import panels
from mmvdist.plot.shown import Shown

FOREGROUND = 0.1  # of the reference's 99th percentile
REACH = 1.645  # of a 90% interval, in standard deviations


def draw(result: xr.Dataset, name: str | None, reference: Any, index: Mapping[str, int]) -> Figure:
    shown = Shown.of(result, name, index)
    found, wanted = shown.array.values, _matching(reference, shown)
    if not shown.is_map:
        found, wanted = abs(found), abs(wanted)
    inside = np.isfinite(found) & np.isfinite(wanted)
    if inside.any() and not shown.is_map:
        inside &= wanted > FOREGROUND * np.percentile(wanted[inside], 99)
    if not wanted[inside].any():
        raise InputError("the reference is empty wherever the image has numbers: check both")
    gaps = found.astype(float) - wanted
    error = np.linalg.norm(gaps[inside]) / np.linalg.norm(wanted[inside].astype(float))
    has_std = f"{shown.name}_std" in result
    figure, axes = shown.grid(3 + has_std, 4)
    shown.panel(axes[0], found, shown.title)
    shown.panel(axes[1], np.where(np.isnan(found), np.nan, wanted), "reference")
    panels.difference(axes[2], gaps, f"difference: error {error:.1%}", shown.aspect)
    if has_std:
        std = Shown.of(result, f"{shown.name}_std", index).array.values
        held = np.mean(abs(gaps[inside]) <= REACH * std[inside])
        scores = np.where(inside & (std > 0), gaps / np.where(std > 0, std, 1), np.nan)
        title = f"in standard deviations:\n{held:.0%} inside the 90% interval"
        panels.difference(axes[3], scores, title, shown.aspect, top=4)
    shown.caption(figure)
    return figure


def _matching(reference: Any, shown: Shown) -> np.ndarray:
    """The reference's image at the place that is shown."""
    whole, rows_first = shown.result[shown.name], False
    if isinstance(reference, str | os.PathLike):
        path = os.fspath(reference)
        if formats.is_store(path):
            reference = open_checked(path)
        else:
            reference, rows_first = formats.read_array(path, "--reference")
    if isinstance(reference, xr.Dataset | xr.DataTree):
        if shown.name not in reference:
            raise InputError(f"the reference has no {shown.name}: give a result that has it")
        reference = reference[shown.name]
    if not isinstance(reference, xr.DataArray) or not set(reference.dims) <= set(whole.dims):
        values = np.squeeze(reference)
        # BART and MATLAB put the image's axes first.
        orders = [whole.dims, shown.array.dims, (*whole.dims[-2:], *whole.dims[:-2])]
        for order in orders[::-1] if rows_first else orders:
            dims = [dim for dim in order if whole.sizes[dim] > 1]
            if values.shape == tuple(whole.sizes[dim] for dim in dims):
                reference = xr.DataArray(values, dims=dims)
                break
    fits = isinstance(reference, xr.DataArray) and reference.sizes.items() <= whole.sizes.items()
    if not fits or not set(shown.array.dims) <= set(reference.dims):
        raise InputError(
            f"the reference has shape {np.shape(reference)}, and {shown.name} has "
            f"{dict(whole.sizes)}: give it in that shape, or as the one image that is shown"
        )
    if reference.dtype.kind not in "biufc":
        raise InputError("the reference holds no numbers: give an image, or a result")
    values = reference.isel(shown.place, missing_dims="ignore").transpose(*shown.array.dims).values
    return abs(values) if values.dtype.kind == "c" else values.astype(float)

"""A map of the field, which the user brings, and the time at which each sample was taken."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import distance_transform_edt

from mmvdist.arrays import add
from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.layout import GRID, batch_dims, describe, sampled_dims, usual_name
from mmvdist.io.store.location import PathLike
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.grid import along_each


def with_field_map(
    scan: xr.Dataset, field_map: ArrayLike | PathLike, dwell_us: float | None
) -> xr.Dataset:
    """`scan` with the variable `field_map`: (batch..., *grid), for any of its batch."""
    if "overlapping" in scan:
        raise InputError("a field map cannot be applied to simultaneous slices: drop --field-map")
    rows_first = False
    if isinstance(field_map, str | os.PathLike):
        field_map, rows_first = formats.read_array(os.fspath(field_map), "--field-map")
    dims = scan["kspace"].dims
    sampled = [scan.sizes[dim] for dim in sampled_dims(dims)]
    final = list(scan.attrs.get("recon_shape", sampled))
    grid, batch = final if "trajectory" in scan else sampled, batch_dims(dims)
    found = _named(field_map, rows_first, {dim: scan.sizes[dim] for dim in batch}, grid)
    own = found.shape[-len(grid) :]
    # A map covers the image, unless it has just the size of the grid before that is cropped.
    covered = grid if list(own) == grid else final
    matrices = [_interpolation(*sizes) for sizes in zip(own, covered, grid, strict=True)]
    values = along_each(matrices, _in_hertz(found.values)).astype(np.float32)
    return _with_timing(scan, dwell_us).assign(field_map=(found.dims, values))


def _named(
    field_map: ArrayLike, rows_first: bool, batch: Mapping[str, int], grid: list[int]
) -> xr.Variable:
    """The map as (batch..., *grid). Each slice needs its own, and other images may share one."""
    image = dict(zip(GRID[-len(grid) :], grid, strict=True))
    batch = {dim: size for dim, size in batch.items() if size > 1}
    needed = {dim: size for dim, size in batch.items() if dim == "slice"}
    values = np.asarray(field_map).squeeze()
    if isinstance(field_map, xr.DataArray):
        orders = [[str(d) if d in batch else usual_name(d) for d in field_map.squeeze().dims]]
    elif rows_first:
        rows_first_axes = [*image][-2:] + [*image][:-2]
        orders = [[*rows_first_axes, *reversed(lead)] for lead in (needed, batch)]
    else:
        orders = [[*lead, *image] for lead in (needed, batch)]
    for order in (order for order in orders if len(set(order)) == values.ndim):
        sizes = dict(zip(order, values.shape, strict=True))
        lead = {dim: size for dim, size in sizes.items() if dim not in image}
        fits = all(0 < sizes.get(dim, 0) <= size for dim, size in image.items())
        if fits and needed.items() <= lead.items() <= batch.items():
            ours = [dim for dim in (*batch, *image) if dim in order]
            return xr.Variable(order, values).transpose(*ours)
    raise InputError(
        f"the field map has shape {np.shape(field_map)}, and the scan needs "
        f"{describe(needed | image)}: give it on the image's grid, or on a coarser one"
    )


def _in_hertz(values: NDArray) -> NDArray:
    """Real numbers. NaN, as outside a mask, takes the nearest value."""
    if values.dtype.kind not in "iufc" or values.imag.any() or not np.isfinite(values).any():
        raise InputError("the field map holds no real numbers: give the field's offset in Hz")
    is_unknown = ~np.isfinite(values)
    nearest = distance_transform_edt(is_unknown, return_distances=False, return_indices=True)
    return values.real[tuple(nearest)].astype(float)


def _interpolation(coarse: int, covered: int, size: int) -> NDArray:
    """The matrix (size, coarse) from a map that spans the `covered` pixels in the middle."""
    places = (np.arange(size) - size // 2) * coarse / covered + coarse // 2
    return (1 - abs(places.clip(0, coarse - 1)[:, None] - np.arange(coarse))).clip(0)


def _with_timing(scan: xr.Dataset, dwell_us: float | None) -> xr.Dataset:
    """`scan` with `dwell_us` off the grid, and with `echo_spacing_us` on it."""
    name = "dwell_us" if "trajectory" in scan else "echo_spacing_us"
    if dwell_us is None:
        if name in scan.attrs:
            return scan
        raise InputError(
            "a field map needs the time of each sample, which only raw files of EPI and of "
            "non-Cartesian scans tell: give the time between two samples with --dwell-us"
        )
    if not (math.isfinite(dwell_us) and dwell_us > 0):
        raise InputError(f"--dwell-us is {dwell_us}: give the microseconds between two samples")
    samples = 1 if "trajectory" in scan else scan.sizes[scan.attrs.get("readout", "kx")]
    return scan.assign_attrs({name: dwell_us * samples})


def sample_times(frame: Acquisition, echoes: NDArray | None, attrs: Mapping[Any, Any]) -> NDArray:
    """In seconds, from a readout's first sample off the grid, and from the centre line on it.

    `echoes` has each line's place in its echo train. Without it, the lines of a shot are taken to
    follow each other in rising order.
    """
    if frame.trajectory is not None:
        return 1e-6 * attrs["dwell_us"] * _sample_numbers(frame)
    if echoes is None:
        stated = -2 if attrs.get("readout") == "ky" else -1
        if (axis := frame.line_axis if frame.varying_axes else stated) is None:
            raise InputError("the scan has no lines whose times are known: drop --field-map")
        lines = frame.pattern.any(axis, keepdims=True)
        shots = [0] if frame.shots is None else frame.shots.take([0], axis)
        trains = (lines & (shots == shot) for shot in np.unique(shots))
        echoes = add(own * own.cumsum().reshape(own.shape) for own in trains)
    echoes = np.broadcast_to(echoes, frame.shape)
    central = echoes.flat[np.where(frame.pattern, frame.squared_radii(), np.inf).argmin()]
    is_measured = frame.pattern.any(frame.line_axis or -1, keepdims=True)
    return 1e-6 * attrs["echo_spacing_us"] * (echoes - central) * is_measured


def _sample_numbers(frame: Acquisition) -> NDArray:
    """(shot, sample). A scanner may save a long readout in pieces, whose samples count on."""
    points, steps = np.asarray(frame.trajectory), frame.steps
    shots, samples = frame.pattern.shape
    miss = np.linalg.norm(points[:-1, -1] + steps[:-1, -1] - points[1:, 0], axis=-1)
    goes_on = np.concatenate([[False], miss < np.linalg.norm(steps[:-1, -1], axis=-1) / 2])
    pieces = np.arange(shots) - np.maximum.accumulate(np.where(goes_on, 0, np.arange(shots)))
    return samples * pieces[:, None] + np.arange(samples)

"""The shots of a scan that is an array, which the user brings."""

import os

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.guessing.arrays import is_numeric
from mmvdist.io.layout import SHOTS, batch_dims, describe, sampled_sizes, usual_name
from mmvdist.io.store.location import PathLike
from mmvdist.mri import coverage
from mmvdist.mri.data.survey import first_pattern

NO_SHOT = -1  # stands for NaN, which marks a line that was not measured


def with_shots(scan: xr.Dataset, shots: ArrayLike | PathLike) -> xr.Dataset:
    """`scan` with the variable `shots`, on the dimensions that count its lines."""
    if isinstance(shots, str | os.PathLike):
        shots, _ = formats.read_array(os.fspath(shots), "--shots")
    values = _whole_numbers(np.asarray(shots))
    if not isinstance(shots, xr.DataArray):
        return scan.assign(shots=_by_sizes(values.squeeze(), scan))
    dims = [str(dim) if dim in scan.dims else usual_name(dim) for dim in shots.dims]
    sizes = {str(dim): size for dim, size in scan["kspace"].sizes.items() if dim != "coil"}
    if not dict(zip(dims, values.shape, strict=True)).items() <= sizes.items():
        raise InputError(
            f"the shots have {describe(shots.sizes)}, and the scan has {describe(sizes)}: give a "
            "number for each line"
        )
    return scan.assign(shots=xr.Variable(dims, values).transpose(*(d for d in sizes if d in dims)))


def shot_numbers(scan: xr.Dataset) -> NDArray:
    """Those that occur, in rising order. Off the grid each readout is a shot, unless it is told."""
    if "shots" in scan:
        return np.unique(_whole_numbers(scan["shots"].values))
    return np.arange(scan.sizes.get("shot", 0))


def _whole_numbers(values: NDArray) -> NDArray:
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    if is_numeric(values.dtype) and not values.dtype.names:
        numbers = np.nan_to_num(values, nan=NO_SHOT)
        if (abs(numbers) < 2**31).all() and (numbers == numbers.real.round()).all():
            return numbers.real.astype(np.int64)
    raise InputError("the shots are not whole numbers: give each line the number of its shot")


def _by_sizes(values: NDArray, scan: xr.Dataset) -> xr.Variable:
    """Name the axes of a bare array: those of the lines, after those of the batch if it has any."""
    sampled = sampled_sizes(scan["kspace"].variable)
    batch = {dim: scan.sizes[dim] for dim in batch_dims(scan["kspace"].dims)}
    pattern = first_pattern(scan)
    readouts = _readouts(scan, list(sampled), pattern)
    choices = [{d: n for d, n in sampled.items() if d != readout} for readout in readouts]
    for lines in choices if "shot" in sampled else [*choices, sampled]:
        for sizes in (lines, batch | lines):
            sizes = {dim: size for dim, size in sizes.items() if size > 1}
            if values.shape == tuple(sizes.values()):
                return xr.Variable(list(sizes), values)
    is_measured = pattern.any(list(sampled).index(readouts[0]))
    if values.shape == (count := int(is_measured.sum()),):
        spread = np.full(is_measured.shape, values[0])
        spread[is_measured] = values
        return xr.Variable(list(choices[0]), spread)
    raise InputError(
        f"the shots have shape {values.shape}, and the scan has {describe(choices[0])} lines, of "
        f"which {count} were measured: give a number for each line"
    )


def _readouts(scan: xr.Dataset, dims: list[str], pattern: NDArray) -> list[str]:
    """The dimensions along which the lines may run, the likeliest first."""
    if tuple(dims) == SHOTS:
        return dims[-1:]
    if scan.attrs.get("readout") in dims:
        return [scan.attrs["readout"]]
    if not pattern.all() and (axis := coverage.readout_axis(pattern)) is not None:
        return [dims[axis]]
    return dims[::-1]

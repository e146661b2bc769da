"""Stacks of stars or spirals that come with an axis for their partitions, as one volume."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import Held, Mapped, arranged, lazy, preview
from mmvdist.io.layout import SHOTS

NAMES = ("kz", "partition")  # of an axis that holds partitions, whatever the trajectory says


def _partition_dim(scan: xr.Dataset) -> str | None:
    """The dimension along which kz changes while it is constant within each entry, if any."""
    trajectory = scan["trajectory"].variable
    if trajectory.sizes["axis"] == 3:
        kz = xr.Variable(trajectory.dims[:-1], preview(trajectory[..., 0]))
        varying = [dim for dim in kz.dims if np.ptp(kz.values, kz.get_axis_num(dim)).any()]
        if len(varying) == 1 and varying[0] not in SHOTS:
            return str(varying[0])
        return None
    return next((name for name in NAMES if name in scan["kspace"].dims), None)


def as_volume(scan: xr.Dataset, what: str) -> tuple[xr.Dataset, int]:
    """`scan` with any partitions among its shots, and how many planes its volume has, or 0.

    kz is then in cycles per pixel, whatever the units of ky and kx.
    """
    if (dim := _partition_dim(scan)) is None:
        return scan, 0
    paths = scan["trajectory"].variable.load()
    paths = paths.set_dims({dim: scan.sizes[dim], **paths.sizes})
    steps = np.arange(scan.sizes[dim]) - scan.sizes[dim] // 2.0
    if paths.sizes["axis"] == 3:
        steps = _in_steps(paths.values[..., 0].reshape(scan.sizes[dim], -1)[:, 0], what)
    planes = int(max(-2 * steps.min(), 2 * steps.max() + 1))
    kz = xr.Variable(dim, steps / planes).set_dims({**paths.sizes, "axis": 1}).astype(paths.dtype)
    variables = {"trajectory": xr.Variable.concat([kz, paths[..., -2:]], "axis")}
    variables["kspace"] = scan["kspace"].variable
    if "mask" in scan:
        sizes = {name: scan.sizes[name] for name in (dim, *SHOTS)}
        variables["mask"] = scan["mask"].variable.set_dims({**scan["mask"].sizes, **sizes})
    rest = scan.drop_vars([*variables, "axis"], errors="ignore").drop_dims(
        [dim, "shot"], errors="ignore"
    )
    return rest.assign({key: _among_shots(each, dim) for key, each in variables.items()}), planes


def _in_steps(kz: NDArray, what: str) -> NDArray:
    """Each partition's kz as a whole number of steps. An even number may straddle 0."""
    steps = kz / np.diff(np.unique(kz)).min()
    whole_steps = np.floor(steps + 0.25)
    if not np.ptp(steps - whole_steps) < 0.1:
        raise InputError(
            f"the partitions of {what} lie on no grid along kz: put them on the axis of shots"
        )
    return whole_steps


def _among_shots(variable: xr.Variable, dim: str) -> xr.Variable:
    """`variable` with the shots of all partitions along `shot`, and without their axis `dim`."""
    dims = [name for name in variable.dims if name != dim]
    at = dims.index("shot")
    apart = [*dims[:at], dim, *dims[at:]]
    source = arranged(Held(variable), variable.dims, apart)
    lengths = {at: 1, at + 1: variable.sizes[dim] * variable.sizes["shot"]}
    return lazy(dims, arranged(Mapped(source, partial(_joined, at), lengths), apart, dims))


def _joined(at: int, values: NDArray) -> NDArray:
    return values.reshape(*values.shape[:at], 1, -1, *values.shape[at + 2 :])

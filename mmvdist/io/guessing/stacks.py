"""Stacks of stars or spirals that come with an axis for their partitions, as one volume."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import Box, Held, View, arranged, lazy, preview, whole
from mmvdist.io.layout import SHOTS

NAMES = ("kz", "partition")  # of an axis that holds partitions, whatever the trajectory says


@dataclass(frozen=True)
class _Merged(View):
    """`source` with the axis `at` and the next as one."""

    at: int

    @property
    def shape(self) -> tuple[int, ...]:
        shape, at = self.source.shape, self.at
        return (*shape[:at], shape[at] * shape[at + 1], *shape[at + 2 :])

    def __getitem__(self, box: Box) -> NDArray:
        at, both = self.at, whole(self.source.shape[self.at : self.at + 2])
        values = self.source[(*box[:at], *both, *box[at + 1 :])]
        values = values.reshape(*values.shape[:at], -1, *values.shape[at + 2 :])
        return values[(*[slice(None)] * at, box[at])]


def partition_axis(trajectory: xr.Variable, sizes: dict) -> str | None:
    """The dimension along which kz changes while it is constant within each entry, if any."""
    if trajectory.sizes["axis"] == 3:
        kz = xr.Variable(trajectory.dims[:-1], preview(trajectory[..., 0]))
        varying = [dim for dim in kz.dims if np.ptp(kz.values, kz.get_axis_num(dim)).any()]
        if len(varying) == 1 and varying[0] not in SHOTS:
            return str(varying[0])
        return None
    return next((name for name in NAMES if name in sizes), None)


def as_volume(scan: xr.Dataset, what: str) -> tuple[xr.Dataset, int]:
    """`scan` with any partitions among its shots, and how many planes its volume has, or 0.

    kz is then in cycles per pixel, whatever the units of ky and kx.
    """
    if (dim := partition_axis(scan["trajectory"].variable, dict(scan["kspace"].sizes))) is None:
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
    dims = [name for name in variable.dims if name != dim]
    at = dims.index("shot")
    source = arranged(Held(variable), variable.dims, [*dims[:at], dim, *dims[at:]])
    return lazy(dims, _Merged(source, at))

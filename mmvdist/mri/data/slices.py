"""A scan as a batch of images that workers read for themselves."""

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.arrays import Mask, Shape
from mmvdist.errors import InputError
from mmvdist.io.layout import BY_LINE, GRID, NAVIGATED, batch_dims, sampled_dims
from mmvdist.mri import coverage
from mmvdist.mri.data import planes
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.field_map import sample_times
from mmvdist.mri.data.planes import Planes
from mmvdist.mri.data.shots import NO_SHOT, shot_numbers
from mmvdist.mri.data.survey import first_pattern
from mmvdist.mri.grid import middle
from mmvdist.uncertainty.neighbours import Neighbours

IMAGE_DIMS = ("depth", "row", "column")
# What a scan may hold beside its k-space, with the names in `Acquisition`.
BESIDE_KSPACE = {"trajectory": "trajectory", "calibration": "reference", "maps": "maps"}
BESIDE_KSPACE |= {"overlapping": "overlapping", "field_map": "field"}
DIRECTIONS = {"reversed": "backwards", "calibration_reversed": "reference_backwards"}


class Slices:
    """The problems in `scan`: one for each index of the batch dimensions other than `joint`.

    With `planes`, a Cartesian volume is split into planes along a readout that was measured whole.
    """

    def __init__(self, scan: xr.Dataset, joint: str | None = None, planes: bool = True):
        dims = scan["kspace"].dims
        if joint is not None and joint not in batch_dims(dims):
            choices = ", ".join(batch_dims(dims))
            raise InputError(
                f"the scan has no batch dimension {joint!r}: "
                + (f"give --joint one of {choices}" if choices else "drop --joint, or use --dims")
            )
        if joint == "slice" and "overlapping" in scan:
            raise InputError("simultaneous slices are solved together anyway: drop --joint slice")
        self.scan, self.joint, self.token = scan, joint, uuid.uuid4().hex
        self.batch = {dim: scan.sizes[dim] for dim in batch_dims(dims) if dim != joint}
        self.coils, self.vectors = scan.sizes["coil"], scan.sizes[joint] if joint else 1
        sampled = [scan.sizes[dim] for dim in sampled_dims(dims)]
        final = list(scan.attrs.get("recon_shape", sampled))
        grid = list(final if "trajectory" in scan else sampled)
        self.volume_dims = IMAGE_DIMS[-len(grid) :]
        if clash := set(batch_dims(dims)) & {*self.volume_dims, "round", "vector", "map_set"}:
            raise InputError(f"a batch dimension cannot be called {clash.pop()}: rename it")
        self.readout = _whole_readout(scan) if planes and len(sampled) == 3 else None
        self.first_plane, voxel = 0, np.array(scan.attrs.get("voxel_size_mm", [1.0] * len(grid)))
        if self.readout is not None:
            self.first_plane = middle(grid, final)[self.readout].start
            self.batch[IMAGE_DIMS[self.readout]] = final.pop(self.readout)
            del grid[self.readout], sampled[self.readout]
            voxel = np.delete(voxel, self.readout)
        self.shape, self.final, self.samples = tuple(grid), tuple(final), math.prod(sampled)
        self.pixel, self.shots = tuple((voxel / voxel.min()).tolist()), shot_numbers(scan)

    def select(self, index: Mapping[str, int]) -> "Selection":
        """The problem at `index`, unread."""
        at = {dim: place for dim, place in index.items() if dim not in IMAGE_DIMS}
        scan = self.scan.drop_vars(list(self.scan.coords)).isel(at, missing_dims="ignore")
        if self.readout is None:
            return Selection(scan, self.joint, self.shape, self.pixel, self.shots)
        plane = self.first_plane + index[IMAGE_DIMS[self.readout]]
        key = (self.token, *at.values())
        return Plane(
            scan,
            self.joint,
            self.shape,
            self.pixel,
            self.shots,
            self.readout,
            plane,
            key,
            self.first_plane,
        )


def plain(scan: xr.Dataset, user: str, remedy: str) -> xr.Dataset:
    """`scan`, unless its samples need a model that this `user` lacks."""
    if "overlapping" in scan:
        raise InputError(f"{user} cannot tell simultaneous slices apart: {remedy}")
    if "reversed" in scan and NAVIGATED not in scan.attrs:
        raise InputError(f"{user} cannot remove the ghost of EPI without navigators: {remedy}")
    return scan


def _whole_readout(scan: xr.Dataset) -> int | None:
    """The axis of a volume along which all lines of its first batch entry were measured alike."""
    dims = scan["kspace"].dims
    pattern = first_pattern(scan)
    stated = [sampled_dims(dims).index(scan.attrs["readout"])] if "readout" in scan.attrs else []
    full = [axis for axis in (2, 1, 0) if not np.diff(pattern, axis=axis).any()]
    candidates = (*stated, *full, 2, 1, 0)
    return next((axis for axis in candidates if coverage.is_whole_along(pattern, axis)), None)


@dataclass(frozen=True)
class Selection:
    """What one problem reads of a scan. It stays on disk, and pickles small."""

    scan: xr.Dataset
    joint: str | None
    shape: Shape
    pixel: tuple[float, ...]  # as in `Acquisition`
    shots: NDArray  # the numbers of all that the scan has

    def kspace(self, vector: int = 0, coils: slice = slice(None)) -> NDArray:
        """(coil, *sampled) in single precision, zero where a mask says so."""
        return self._read("kspace", vector, coils)

    def acquisition(self, kspace: NDArray, vector: int = 0) -> Acquisition:
        """Check the array that `kspace` returned, and read all that goes with it."""
        if not np.isfinite(kspace).all():
            raise InputError(
                "the k-space holds NaN or infinity, or values past 3e38: replace those samples "
                "(0 means not measured), or if it is a store, check that no chunk is missing"
            )
        others = {name: self._read(name, vector) for name in BESIDE_KSPACE if name in self.scan}
        for name, values in others.items():
            if not np.isfinite(values).all():
                raise InputError(f"the scan's {name} holds NaN or infinity: replace those values")
        pattern = coverage.measured(kspace, self._mask(vector))
        arrays: dict[str, Any] = {BESIDE_KSPACE[name]: values for name, values in others.items()}
        for name, own_name in DIRECTIONS.items():
            if (lines := self._by_line(name, vector)) is not None and lines.any():
                arrays[own_name] = np.broadcast_to(lines != 0, pattern.shape)
        if (shots := self._shots(vector)) is not None:
            arrays["shots"] = np.broadcast_to(shots, pattern.shape)
        frame = Acquisition(kspace, pattern, self.shape, pixel=self.pixel, vector=vector, **arrays)
        if frame.field is None:
            return frame
        times = sample_times(frame, self._by_line("echo_number", vector), self.scan.attrs)
        return replace(frame, times=np.broadcast_to(times, pattern.shape))

    def neighbours(self) -> Neighbours | None:
        """Those of a plane of a volume."""
        return None

    def other_inputs(self, vector: int) -> Iterator[tuple[str, int, NDArray]]:
        """All that goes with the k-space, as `Vectors.other_inputs` lists it."""
        if "mask" in self.scan:
            yield "mask", vector, self._variable("mask", vector).values != 0
        for name in BY_LINE:
            if name in self.scan:
                yield name, vector, self._variable(name, vector).values
        for name in BESIDE_KSPACE:
            if name in self.scan:
                yield name, vector, self._read(name, vector)

    def _variable(self, name: str, vector: int) -> xr.Variable:
        return self.scan[name].variable.isel({self.joint: vector}, missing_dims="ignore")

    def _mask(self, vector: int) -> NDArray | None:
        if "mask" not in self.scan:
            return None
        sizes = {dim: self.scan.sizes[dim] for dim in sampled_dims(self.scan["kspace"].dims)}
        return self._variable("mask", vector).compute().set_dims(sizes).values != 0

    def _shots(self, vector: int) -> NDArray | None:
        """The place of each sample's shot among `shots`, shaped to broadcast."""
        if (numbers := self._by_line("shots", vector)) is None:
            return self.shots[:, None] if self.shots.size else None
        return np.searchsorted(self.shots, np.nan_to_num(numbers, nan=NO_SHOT))

    def _by_line(self, name: str, vector: int) -> NDArray | None:
        """A variable with a value for each line, shaped to broadcast, if the scan has it."""
        if name not in self.scan:
            return None
        variable = self._variable(name, vector).compute()
        return variable.set_dims(sampled_dims(self.scan["kspace"].dims)).values

    def _read(self, name: str, vector: int, coils: slice = slice(None)) -> NDArray:
        variable = self._variable(name, vector).isel({"coil": coils}, missing_dims="ignore")
        with np.errstate(over="ignore", invalid="ignore"):
            values = variable.values.astype(_dtype(name), copy=False)
        mask = Selection._mask(self, vector) if name == "kspace" else None
        return np.ascontiguousarray(values if mask is None else np.where(mask, values, 0))


def _dtype(name: str) -> str:
    return "f4" if name in ("trajectory", "field_map") else "c8"


@dataclass(frozen=True)
class Plane(Selection):
    """One position along the readout of a volume."""

    axis: int  # of the readout
    place: int  # along that axis
    key: tuple  # names the volume in `planes.kept`
    first: int  # the place of the first plane that is reconstructed

    def neighbours(self) -> Neighbours:
        return Neighbours(self.place - self.first, self._planes("kspace", 0).correlation)

    def _mask(self, vector: int) -> None:
        """A plane needs no mask: the zeros of a missing line stay zeros along the readout."""

    def _by_line(self, name: str, vector: int) -> NDArray | None:
        values = super()._by_line(name, vector)
        return None if values is None else values.take(0, self.axis)

    def _read(self, name: str, vector: int, coils: slice = slice(None)) -> NDArray:
        if name in ("maps", "field_map"):
            plane = self._variable(name, vector).isel({GRID[self.axis]: self.place})
            return plane.values.astype(_dtype(name))
        return self._planes(name, vector).read(self.place, coils)

    def _planes(self, name: str, vector: int) -> Planes:
        def coil_volume(coil: int) -> NDArray:
            volume = Selection._read(self, name, vector, slice(coil, coil + 1))[0]
            if name == "kspace" and volume.any() and np.isfinite(volume).all():
                self._check_lines(coverage.measured(volume[None], Selection._mask(self, vector)))
            return volume

        def make() -> Planes:
            allowance = planes.IN_MEMORY // planes.VOLUMES // self.scan.sizes.get(self.joint, 1)
            return Planes(map(coil_volume, range(self.scan.sizes["coil"])), self.axis, allowance)

        return planes.kept(self.key, (name, vector), make)

    def _check_lines(self, pattern: Mask) -> None:
        # One coil alone has more stray zeros than all together, so a few are allowed.
        if pattern.sum() < 0.9 * coverage.whole_lines(pattern, self.axis).sum():
            raise InputError(
                "this volume's readout is not that of the scan's first: reconstruct it on its own"
            )

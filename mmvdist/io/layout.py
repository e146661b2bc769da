"""The layout that every scan is brought into: its names, the order of its axes, its limits."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.io.containers.lazy import Complex, Held, arranged, lazy
from mmvdist.io.echo_times import FIELD_STRENGTH

GRID = ("kz", "ky", "kx")
SHOTS = ("shot", "sample")
RE_IM = "re_im"  # an axis that holds the real and the imaginary part
# Only these attributes are copied from a source, so that no patient field can reach a result.
CARRIED = (
    "source",
    "source_format",
    "readout",
    "voxel_size_mm",
    "slice_thickness_mm",
    FIELD_STRENGTH,
)
ALIGNED = "aligned_averages"  # says that they disagreed in the file
NAVIGATED = "navigated"  # says that navigators have removed most of EPI's ghost
TIMING = ("dwell_us", "echo_spacing_us")
# Those of a scan. A result has only those of `CARRIED`.
ATTRIBUTES = (*CARRIED, *TIMING, "recon_shape", ALIGNED, NAVIGATED)
BY_LINE = ("shots", "echo_number", "reversed", "calibration_reversed")  # variables of a scan
OTHER_SLICE = "other_slice"  # the dimension of `overlapping`
# What a store is about: the first of these that it has.
MAIN_VARIABLES = ("image", "x", "t2_ms", "t2_star_ms", "fat_fraction", "kspace", "lines")
ECHO_SIZE, MISFIT = "echo_rms", "misfit"  # what every fit has beside its model's maps

MAX_COILS = 1024
MAX_SIDE = 16384
MAX_SAMPLES = 1 << 28  # of one coil, in one slice or volume

_SPELLINGS = {
    "coil": ("coils", "channel", "channels", "cha"),
    "kz": ("z", "depth"),
    "ky": ("y", "row", "height"),
    "kx": ("x", "column", "width"),
    "shot": ("shots", "spoke", "spokes"),
    "sample": ("samples",),
    "slice": ("slices",),
    RE_IM: ("complex", "reim", "ri", "real_imag"),
}


def usual_name(name: Hashable) -> str:
    """Our name for an axis that a user calls `name`. Any other name is a batch dimension."""
    word = str(name).lower()
    return next((ours for ours, more in _SPELLINGS.items() if word in (ours, *more)), str(name))


def sampled_dims(dims: Sequence[Hashable]) -> tuple[str, ...]:
    """The last dimensions of `kspace`, ([kz,] ky, kx) or (shot, sample), or () if it lacks them."""
    return next((last for last in (GRID, GRID[1:], SHOTS) if set(last) <= set(dims)), ())


def batch_dims(dims: Sequence[Hashable]) -> tuple[str, ...]:
    return tuple(str(dim) for dim in dims if dim not in ("coil", *sampled_dims(dims)))


def sampled_sizes(kspace: xr.Variable) -> dict[str, int]:
    """The sizes of one coil's samples in one slice or volume."""
    return {dim: kspace.sizes[dim] for dim in sampled_dims(kspace.dims)}


def middle_slice(kspace: xr.Variable) -> dict[str, int]:
    """The index of the middle slice or volume, by which a scan is judged."""
    return {dim: kspace.sizes[dim] // 2 for dim in batch_dims(kspace.dims)}


def ordered(dims: Sequence[Hashable]) -> tuple[str, ...]:
    """The dimensions of `kspace` in our order. `coil` is added if it is missing."""
    return (*batch_dims(dims), "coil", *sampled_dims(dims))


def check_limits(name: object, sizes: Mapping[Any, int]) -> None:
    """Refuse a scan that is empty or past our limits, before any of it is read."""
    sampled = sampled_dims(list(sizes))
    grid = [sizes[dim] for dim in sampled]
    if not all(sizes.values()):
        raise InputError(f"{name} holds no samples ({describe(sizes)}): check how it was saved")
    if sizes.get("coil", 1) > MAX_COILS:
        cause = f"{MAX_COILS} coils"
    elif sampled != SHOTS and max(grid) > MAX_SIDE:
        cause = f"{MAX_SIDE:,} samples along one axis"
    elif math.prod(grid) > MAX_SAMPLES:
        cause = f"{MAX_SAMPLES:,} samples for one coil of one slice or volume"
    else:
        return
    raise InputError(
        f"{name} ({describe(sizes)}) is past the limit of {cause}: check its header, or --dims"
    )


def describe(sizes: Mapping[Any, int]) -> str:
    return " x ".join(f"{size} {dim}" for dim, size in sizes.items())


def describe_place(place: Mapping[str, int]) -> str:
    """An index in words, such as "slice 3, echo 0"."""
    return ", ".join(f"{dim} {at}" for dim, at in place.items())


def conform(scan: xr.Dataset, name: object) -> xr.Dataset:
    """`scan`, whose dimensions have our names, in our order and with only our variables."""
    dims = ordered(scan["kspace"].dims)
    sampled, batch = sampled_dims(dims), batch_dims(dims)
    if clash := set(batch) & {*GRID, *SHOTS, RE_IM, "axis", "coil_", OTHER_SLICE, *scan.data_vars}:
        raise InputError(f"{name} cannot have an axis named {clash.pop()}: name them with --dims")
    check_limits(name, scan["kspace"].sizes)
    allowed = {
        "kspace": dims,
        "calibration": dims,
        "mask": (*batch, *sampled),
        "overlapping": (*batch, OTHER_SLICE, "coil", *sampled),
        **dict.fromkeys(BY_LINE, (*batch, *sampled)),
        "noise_covariance": ("coil", "coil_"),
        "trajectory": (*batch, *SHOTS, "axis"),
    }
    needed = {"mask": (), "noise_covariance": ("coil", "coil_"), "trajectory": (*SHOTS, "axis")}
    needed |= dict.fromkeys(BY_LINE, ()) | {"overlapping": (OTHER_SLICE, *sampled)}
    variables = {}
    for key in [key for key in allowed if key in scan]:
        variable = scan[key].variable
        if key == "mask" and "coil" in variable.dims:
            variable = _same_for_all_coils(variable, name)
        if not set(needed.get(key, sampled)) <= set(variable.dims) <= set(allowed[key]):
            raise InputError(
                f"{key} in {name} has dimensions {variable.dims}: it needs {allowed[key]}"
            )
        order = [dim for dim in allowed[key] if dim in variable.dims]
        variables[key] = _in_order(variable, dims if key == "kspace" else order, key == "kspace")
    coords = {}
    for label, coord in scan.coords.items():
        if set(coord.dims) <= {*batch, "coil", "coil_", *geometry.DIMS} and label not in allowed:
            coords[label] = coord.variable
    attrs = {key: scan.attrs[key] for key in ATTRIBUTES if key in scan.attrs}
    if "trajectory" in variables:
        coords["axis"] = xr.Variable("axis", list(GRID[-scan.sizes["axis"] :]))
    result = xr.Dataset(variables, coords, attrs)
    if {"coil", "coil_"} <= set(result.indexes) and result["coil"].isin(result["coil_"]).all():
        result = result.sel(coil_=result["coil"].values)  # after a user's selection of coils
    if "coil_" in result.dims and result.sizes["coil_"] != result.sizes["coil"]:
        raise InputError(
            f"noise_covariance in {name} is not square: select the same coils along coil and coil_"
        )
    result.attrs.update(_sizes(result, name))
    return result


def _in_order(variable: xr.Variable, dims: Sequence[str], as_complex: bool) -> xr.Variable:
    """`variable` with the dimensions `dims` and no attributes, still lazy if it was."""
    cast = as_complex and variable.dtype not in (np.complex64, np.complex128)
    held = Complex(Held(variable)) if cast else Held(variable)
    # Data in a file is only wrapped: xarray would transpose it by indexing every element.
    if variable._in_memory or variable.chunks or (variable.dims == tuple(dims) and not cast):
        plain = (variable.astype(held.dtype) if cast else variable).copy(deep=False)
        plain.attrs, plain.encoding = {}, {}
        return plain if plain.dims == tuple(dims) else plain.set_dims(dims)
    return lazy(dims, arranged(held, variable.dims, dims))


def _same_for_all_coils(mask: xr.Variable, name: object) -> xr.Variable:
    if (mask != mask[{"coil": 0}]).any():
        raise InputError(f"mask in {name} differs between coils: give one mask for all of them")
    return mask[{"coil": 0}]


def _sizes(scan: xr.Dataset, name: object) -> dict[str, list]:
    """`recon_shape` and `voxel_size_mm`, checked against the data and turned into lists."""
    sampled = sampled_dims(scan["kspace"].dims)
    rank = scan.sizes.get("axis", len(sampled))
    found = {}
    for key, kind in (("recon_shape", int), ("voxel_size_mm", float)):
        if key in scan.attrs:
            values = np.atleast_1d(scan.attrs[key])
            if values.dtype.kind not in "iuf" or values.shape != (rank,) or not (values > 0).all():
                raise InputError(f"{key} of {name} needs {rank} positive numbers: fix or drop it")
            found[key] = values.astype(kind).tolist()
    if "recon_shape" in found and sampled != SHOTS:
        grid = [scan.sizes[dim] for dim in sampled]
        found["recon_shape"] = np.minimum(found["recon_shape"], grid).tolist()
    return found

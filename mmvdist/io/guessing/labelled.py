"""Scans from xarray data that has a user's own names for its dimensions."""

import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.io.containers.lazy import Complex, Held, is_complex, lazy
from mmvdist.io.guessing import axes
from mmvdist.io.guessing.arrays import Arrays, is_numeric
from mmvdist.io.hints import Hints
from mmvdist.io.layout import BY_LINE, GRID, RE_IM, sampled_dims, usual_name


def interpret(data: xr.Dataset, hints: Hints, name: str, format: str) -> xr.Dataset | Arrays:
    """`data` under our names, or as bare arrays if its labels do not say what its axes are."""
    kind = data.attrs.get("mmvdist_kind", "scan")
    if kind != "scan":
        raise InputError(f"{name} is a {kind}, not a scan: give the k-space that it was made from")
    sources = {str(key): Held(v.variable) for key, v in data.items() if is_numeric(v.dtype)}
    keys = [key for key, source in sources.items() if is_complex(source.dtype)] or list(sources)
    key = hints.variable or (keys[0] if len(keys) == 1 else "kspace")
    arrays = Arrays(name, format, sources)
    if key not in sources:
        return arrays
    old = data[key].dims
    new: axes.Names = [usual_name(dim) for dim in old]
    if hints.dims is not None:
        if len(hints.dims) != len(old):
            return arrays
        new = axes.given_names(hints.dims, data[key].shape, arrays.label(key))
    if not sampled_dims(new):
        if "coil" in new:
            raise InputError(
                f"{arrays.label(key)} has dimensions {old}: call two of them ky and kx, "
                "or name them all with --dims"
            )
        return Arrays(name, format, {key: sources[key]}) if hints.trajectory is None else arrays
    if len(set(new)) < len(new):
        raise InputError(f"{name} has two names for one axis in {old}: name them with --dims")
    scan = _renamed(data, key, dict(zip(old, new, strict=True)))
    if RE_IM in new:
        kspace = scan["kspace"].variable
        if kspace.sizes[RE_IM] != 2 or is_complex(kspace.dtype):
            raise InputError(f"{name} has no real and imaginary parts along {RE_IM}: use --dims")
        dims = [dim for dim in kspace.dims if dim != RE_IM]
        scan["kspace"] = lazy(dims, Complex(Held(kspace), new.index(RE_IM)))
    if "trajectory" in scan and "axis" in scan.coords:
        given = [str(label) for label in scan["axis"].values]
        usual = list(GRID[-len(given) :])
        if given != usual and set(given) == set(usual):
            scan = scan.sel(axis=usual)
    return scan


def _renamed(data: xr.Dataset, key: str, names: dict) -> xr.Dataset:
    """`data` with `key` as its `kspace` and its dimensions renamed, all at once."""

    def moved(variable: xr.Variable) -> xr.Variable:
        dims = tuple(names.get(dim, dim) for dim in variable.dims)
        if dims != variable.dims:
            variable = variable.to_base_variable().copy(deep=False)
            variable.dims = dims
        return variable

    others = ("calibration", "mask", "noise_covariance", "overlapping", "trajectory", *BY_LINE)
    variables = {k: moved(data[k].variable) for k in others if k in data and k != key}
    variables["kspace"] = moved(data[key].variable)
    coords = {}
    for label, coord in data.coords.items():
        if label not in variables and (
            set(coord.dims) <= {*names, *geometry.DIMS} or label in ("axis", "coil_")
        ):
            coords[names.get(label, label)] = moved(coord.variable.to_base_variable())
    return xr.Dataset(variables, coords, data.attrs)

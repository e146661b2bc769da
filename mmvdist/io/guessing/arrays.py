"""Scans from files of unlabelled arrays: which array is k-space, and what its axes are."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io import echo_times
from mmvdist.io.containers.lazy import Complex, Readable, arranged, is_complex, lazy, preview, whole
from mmvdist.io.guessing import axes, partial_fourier, stacks, trajectory
from mmvdist.io.guessing.axes import Names
from mmvdist.io.guessing.domain import centred_kspace, glance, power
from mmvdist.io.guessing.units import in_cycles
from mmvdist.io.hints import Hints
from mmvdist.io.layout import RE_IM, SHOTS, conform, describe, ordered, sampled_dims, usual_name
from mmvdist.notices import log, warn

KSPACE_NAME = re.compile(r"k[_-]?(sp|data)", re.IGNORECASE)
TRAJECTORY_NAME = re.compile(r"(^|[./])(k|kk|om|k?_?(traj|coord|loc)\w*)$", re.IGNORECASE)
ECHO_TIME_NAME = re.compile(r"(^|[./])(tes?|echo_?times?(_ms)?)$", re.IGNORECASE)
FIELD_STRENGTH_NAME = re.compile(r"(^|[./])(field_?strength(_t)?|tesla)$", re.IGNORECASE)


@dataclass(frozen=True)
class Arrays:
    """The numeric arrays of a file, and what its format says of them."""

    name: str
    format: str
    sources: Mapping[str, Readable]  # a file's only array, if it has no name, is under ""
    rows_first: bool = False  # whether arrays start with the image's rows, as in MATLAB
    dims: Names | None = None
    units: str | None = None  # of a trajectory
    mask: xr.Variable | None = None
    attrs: Mapping[str, object] = field(default_factory=dict)
    unsearched: Sequence[str] = ()  # the names of cell and struct arrays that were not looked into

    def label(self, key: str) -> str:
        return f"{key} in {self.name}" if key else self.name

    def listing(self, keys: list[str]) -> str:
        shown = [f"{key} {self.sources[key].shape}" for key in keys[:12]]
        return ", ".join([*shown, "..."] if len(keys) > 12 else shown)


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or is_complex(dtype)


def to_scan(arrays: Arrays, hints: Hints, external: Arrays | None = None) -> xr.Dataset:
    """The scan in `arrays`. Its trajectory is among them, or is the one array of `external`."""
    key = _chosen(arrays, hints)
    what, source = arrays.label(key), arrays.sources[key]
    if not all(source.shape):
        raise InputError(
            f"{what} has shape {source.shape}, and so no samples: check how it was saved"
        )
    points = None
    if hints.trajectory is not None:
        points = positions_in(external or arrays, None if external else hints.trajectory)
    source, names = _named(source, arrays, hints, points, what)
    sizes = {name: size for name, size in zip(names, source.shape, strict=True) if name}
    if points is not None:
        sizes.setdefault("shot", 1)
    if (sampled_dims(list(sizes)) == SHOTS) != (points is not None):
        raise InputError(
            f"{what} needs either the axes ky and kx, or --trajectory and the axes shot and sample"
        )
    dims = ordered(list(sizes))
    scan = xr.Dataset({"kspace": lazy(dims, arranged(source, names, dims))})
    if points is not None:
        scan["trajectory"] = trajectory.labelled(points, sizes, what)
        scan, planes = stacks.as_volume(scan, what)
    elif hints.dims is None:
        scan = scan.assign_attrs(arrays.attrs)
        scan = scan if arrays.mask is None else scan.assign(mask=arrays.mask)
    scan = _with_echo_times(scan, arrays)
    scan = conform(scan.assign_attrs(source_format=arrays.format), what)
    if hints.dims is None:
        log.info("reading %s as %s (--dims changes that)", what, describe(sizes))
    if points is not None:
        return in_cycles(scan, hints, (external or arrays).units, what, planes)
    if "readout" in scan.attrs and not _has_whole_lines(scan, scan.attrs["readout"]):
        del scan.attrs["readout"]
    return partial_fourier.padded(centred_kspace(scan, hints.domain, what), hints.centre, what)


def _with_echo_times(scan: xr.Dataset, arrays: Arrays) -> xr.Dataset:
    """`scan` with the echo times and the field strength, if the file holds them as arrays."""

    def values(name: re.Pattern, count: int) -> list[float]:
        found = [source for key, source in arrays.sources.items() if name.search(key)]
        if len(found) != 1 or math.prod(found[0].shape) != count or is_complex(found[0].dtype):
            return []
        return np.ravel(found[0][whole(found[0].shape)]).astype(float).tolist()

    for dim in set(echo_times.ECHO_DIMS) & set(scan.dims):
        times, numbers = values(ECHO_TIME_NAME, scan.sizes[dim]), range(scan.sizes[dim])
        scan = scan.assign_coords(echo_times.coordinate(times, numbers, dim, arrays.name))
    return scan.assign_attrs(echo_times.attribute(sum(values(FIELD_STRENGTH_NAME, 1))))


def positions_in(arrays: Arrays, key: str | None) -> trajectory.Positions:
    """The trajectory called `key`, or else the one that `arrays` evidently holds."""
    if key is None:
        keys = list(arrays.sources)
        keys = list(filter(TRAJECTORY_NAME.search, keys)) or keys
        if len(keys) != 1:
            raise InputError(
                f"{arrays.name} holds {len(keys)} arrays ({arrays.listing(keys)}): "
                "save the trajectory in a file of its own"
            )
        key = keys[0]
    return trajectory.positions(arrays.sources[key], arrays.rows_first, arrays.label(key))


def _chosen(arrays: Arrays, hints: Hints) -> str:
    """The key of the array that holds k-space."""
    sources = arrays.sources
    if hints.variable is not None and "" in sources:
        warn(f"{arrays.name} holds one array without a name, so --variable is ignored")
    if hints.variable is None or "" in sources:
        chosen = _guessed_key(arrays, hints)
    elif hints.variable in sources:
        chosen = hints.variable
    else:
        raise InputError(
            f"{arrays.name} has no numeric array {hints.variable!r}{_unsearched_note(arrays)}: "
            f"choose --variable from {arrays.listing(list(sources)) or 'another file'}"
        )
    for key in sources:
        if hints.trajectory is None and hints.dims is None and _is_trajectory(arrays, key, chosen):
            raise InputError(
                f"{arrays.label(chosen)} seems to be non-Cartesian, sampled at {key}: "
                f"add --trajectory {key}, or name its Cartesian axes with --dims"
            )
    return chosen


def _guessed_key(arrays: Arrays, hints: Hints) -> str:
    """The key of the only array that could be k-space."""
    sources, note = arrays.sources, _unsearched_note(arrays)
    keys = [key for key in sources if key != hints.trajectory]
    # Each test narrows the candidates, unless none of them would pass it.
    for test in (
        lambda key: sum(size > 3 for size in sources[key].shape) >= 2,
        lambda key: not any(_is_trajectory(arrays, key, other) for other in sources),
        lambda key: is_complex(sources[key].dtype) or ends_in_re_im(sources[key]),
        KSPACE_NAME.search,
    ):
        keys = list(filter(test, keys)) or keys
    if not keys:
        raise InputError(
            f"{arrays.name} holds no numeric array{note}: save k-space as a plain array"
        )
    if len(keys) > 1:
        raise InputError(
            f"{arrays.name} holds {len(keys)} arrays that could be k-space "
            f"({arrays.listing(keys)}){note}: choose one with --variable"
        )
    if note:
        warn(
            f"{arrays.label(keys[0])} is taken for k-space{note}: confirm that with "
            f"--variable {keys[0]}, or save k-space as a plain array"
        )
    return keys[0]


def _unsearched_note(arrays: Arrays) -> str:
    """The part of a message that says where else k-space might be. It is empty if nowhere."""
    if not arrays.unsearched:
        return ""
    names = ", ".join(arrays.unsearched[:3]) + (", ..." if len(arrays.unsearched) > 3 else "")
    return f" (these cell or struct arrays are not searched: {names})"


def _is_trajectory(arrays: Arrays, key: str, data: str) -> bool:
    """Whether the array `key` has the name, shape and values of a trajectory for `data`."""
    if key == data or not TRAJECTORY_NAME.search(key):
        return False
    source, shape = arrays.sources[key], arrays.sources[data].shape
    sizes = [size for size in source.shape if size > 1]
    # The coordinates are kx + i ky, or lie along a first or last axis of length 2 or 3.
    options = [sizes] if is_complex(source.dtype) else []
    options += [np.delete(sizes, end).tolist() for end in (0, -1) if sizes and sizes[end] in (2, 3)]
    if not any(option and trajectory.matching_axes(option, shape) for option in options):
        return False
    # Positions fill their range, whereas k-space is far below its peak almost everywhere.
    return bool(power(preview(Complex(source))).mean() > 0.05)


def ends_in_re_im(source: Readable) -> bool:
    """Whether `source` is real, with a last axis that could hold real and imaginary parts."""
    return not is_complex(source.dtype) and len(source.shape) > 2 and source.shape[-1] == 2


def _named(
    source: Readable, arrays: Arrays, hints: Hints, points: trajectory.Positions | None, what: str
) -> tuple[Readable, Names]:
    """`source` as complex numbers, and the names of its axes."""
    if hints.dims and RE_IM in map(usual_name, hints.dims):
        names = axes.given_names(hints.dims, source.shape, what)
        at = names.index(RE_IM)
        if source.shape[at] != 2 or is_complex(source.dtype):
            raise InputError(f"{what} has no real and imaginary parts where --dims says")
        return Complex(source, at), names[:at] + names[at + 1 :]
    if ends_in_re_im(source) and len(hints.dims or ()) != len(source.shape):
        source = Complex(source, len(source.shape) - 1)
    elif not is_complex(source.dtype) and hints.domain is None:
        raise InputError(
            f"{what} holds real numbers, and k-space is complex: name an axis of real and "
            "imaginary parts as re_im in --dims, or say with --domain what the numbers are"
        )
    else:
        source = Complex(source)
    if hints.dims is not None:
        return source, axes.given_names(hints.dims, source.shape, what)
    if arrays.dims is not None:
        return source, arrays.dims
    if points is not None:
        return source, trajectory.guessed_names(points, source.shape, arrays.rows_first, what)
    return source, axes.guessed_names(source, arrays.rows_first, what)


def _has_whole_lines(scan: xr.Dataset, dim: str) -> bool:
    """Whether `scan` is measured in whole lines along `dim`, as it is along a readout."""
    kspace = scan["kspace"].variable
    pattern = np.moveaxis(abs(glance(kspace)).max(0) > 0, sampled_dims(kspace.dims).index(dim), 0)
    used = np.flatnonzero(pattern.reshape(len(pattern), -1).any(1))
    return not used.size or pattern[used[0] : used[-1] + 1, pattern.any(0)].mean() > 0.9

"""The facts that `mmvdist info` prints about a scan or a result."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from mmvdist.io import geometry, store
from mmvdist.io.echo_times import ECHO_TIME, FIELD_STRENGTH
from mmvdist.io.layout import (
    NAVIGATED,
    OTHER_SLICE,
    SHOTS,
    describe,
    describe_place,
    middle_slice,
    sampled_dims,
)
from mmvdist.io.store.location import ROOT, Location
from mmvdist.mri import coverage
from mmvdist.mri.data.survey import Survey, describe_dead_coils, survey
from mmvdist.reliability import DOUBTS, why_unreliable

# The directions in which the patient's three axes fall and rise.
SIDES = (("right", "left"), ("front", "back"), ("feet", "head"))
VERDICTS = ("converged", "reliable")

Facts = Iterator[tuple[str, str]]


def of_scan(scan: xr.Dataset) -> Facts:
    """Sampling and coils are judged by the middle slice or volume."""
    kspace = scan["kspace"].variable
    middle = middle_slice(kspace)
    seen = survey(scan, tuple(middle.values()))
    yield "format", scan.attrs["source_format"]
    yield "k-space", f"{describe(kspace.sizes)}, {kspace.dtype}, {_bytes(kspace.nbytes)}"
    dead = describe_dead_coils(seen.peaks)
    yield "coils", f"{kspace.sizes['coil']}" + (f", with {dead}" if dead else "")
    image = _times(scan.attrs.get("recon_shape", seen.pattern.shape))
    voxel = scan.attrs.get("voxel_size_mm")
    yield "image", image + (f", voxels of {_times(voxel)} mm" if voxel else "")
    yield "geometry", _geometry(scan)
    yield from _echo_times(scan)
    if FIELD_STRENGTH in scan.attrs:
        yield "field strength", f"{_text(scan.attrs[FIELD_STRENGTH])} T"
    if math.prod(kspace.sizes[dim] for dim in middle) > 1:
        yield "looked at", describe_place(middle)
    if not seen.is_finite or not seen.peaks.any():
        yield "fault", "holds only zeros" if seen.is_finite else "holds NaN or infinity"
    if sampled_dims(kspace.dims) == SHOTS:
        yield "sampling", f"non-Cartesian, {scan.sizes['axis']}-D"
        ratio = math.prod(scan.attrs["recon_shape"]) / max(seen.pattern.sum(), 1)
        yield "acceleration", f"{ratio:.2f} (pixels for each sample)"
    else:
        yield from _cartesian(scan, seen, middle)
    if "noise_covariance" in scan:
        noise = np.sqrt(abs(np.diagonal(scan["noise_covariance"].values)))
        yield "noise scan", f"yes, standard deviation {noise.min():.3g} to {noise.max():.3g}"
    else:
        yield "noise scan", "none"


def _echo_times(data: xr.Dataset) -> Facts:
    if ECHO_TIME in data.coords:
        yield "echo times", f"{_text(data[ECHO_TIME].values.ravel().tolist())} ms"


def _geometry(data: xr.Dataset) -> str:
    """Where the rows and the columns of the first image run, or that this is not known."""
    if geometry.ORIENTATION not in data.coords or "voxel_size_mm" not in data.attrs:
        return "none: how the image lies in the patient is not known"
    _, *directions = data[geometry.ORIENTATION].values.reshape(-1, 3, 3)[0]
    sides = []
    for direction in directions:
        axis = abs(direction).argmax()
        sides.append(SIDES[axis][int(direction[axis] > 0)])
    return "rows count towards the {}, and columns towards the {}".format(*sides)


def _cartesian(scan: xr.Dataset, seen: Survey, at: dict[str, int]) -> Facts:
    sampled, pattern = sampled_dims(scan["kspace"].dims), seen.pattern
    axis = coverage.readout_axis(pattern)
    readout = scan.attrs.get("readout", None if axis is None else sampled[axis])
    yield "sampling", "Cartesian" + (f", readout along {readout}" if readout else "")
    if "echo_number" in scan:
        spacing = scan.attrs.get("echo_spacing_us")
        apart = f", lines {spacing:.0f} µs apart" if spacing else ""
        yield "EPI", ("with" if NAVIGATED in scan.attrs else "no") + " navigators" + apart
    if "overlapping" in scan:
        yield "simultaneous slices", str(1 + scan.sizes[OTHER_SLICE])
    share = "fully sampled" if pattern.all() else f"{pattern.mean():.1%} of k-space measured"
    yield "acceleration", f"{coverage.acceleration(pattern):.2f} ({share})"
    kind = ""
    if "calibration" in scan:
        lines = scan["calibration"].variable.isel(at, missing_dims="ignore")
        pattern, kind = coverage.measured(lines[{"coil": slice(4)}].values), ", from separate lines"
    if any(seen.echo):
        offsets = [f"{k:+d} {dim}" for dim, k in zip(sampled, seen.echo, strict=True) if k]
        yield "echo", f"{', '.join(offsets)} from the middle"
    boxes = [coverage.calibration_region(pattern, start) for start in (seen.echo, None)]
    sizes = max(([side.stop - side.start for side in box] for box in boxes), key=math.prod)
    region = describe(dict(zip(sampled, sizes, strict=True))) + kind
    yield "calibration region", region if min(sizes) > 1 else "none"


def of_store(path: str) -> list[tuple[str, str]] | None:
    """The facts of a result, a posterior, a design or an unfinished store; None for a scan."""
    location = Location.of(path)
    names = location.names()
    if ROOT not in names:
        if store.WORK not in names:
            return None
        state = "unfinished: unless its run is still going, add --resume, or write it again"
        return [("format", "mmvdist store"), ("state", state), *_progress(location)]
    if not store.is_marked(path):
        return None
    result = store.open_store(path)
    if result.attrs["mmvdist_kind"] == "scan":
        return None
    facts, draft = list(_of_result(result, names)), store.replacement(location)
    if store.WORK in draft.names():
        return [*facts, ("to be replaced by", str(draft)), *_progress(draft)]
    return [*facts, *_progress(location)] if store.WORK in names else facts


def _progress(location: Location) -> Facts:
    from mmvdist.engine.storage.watching import progress  # this loads JAX

    return progress(location)


def _of_result(result: xr.Dataset, names: list[str]) -> Facts:
    attrs = dict(result.attrs)
    version = attrs.pop("mmvdist_version", "?")
    yield "format", f"mmvdist {attrs.pop('mmvdist_kind')} (zarr, written by version {version})"
    if failed := attrs.pop("failed", None):
        yield "failed", _text(failed)
    for name in VERDICTS:
        if name in result and result[name].size:
            flags = result[name].values.astype(bool)
            if flags.size > 1:
                yield name, f"{flags.sum()} of {flags.size}"
            else:
                yield name, "yes" if flags.all() else "no"
    if "converged" in result and "reliable" not in result:
        yield "reliable", "not checked by the version that wrote it"
    if "image" in result or result.attrs["mmvdist_kind"] == "fit":
        yield "geometry", _geometry(result)
    yield from _echo_times(result)
    if reason := why_unreliable(result):
        yield "warning", reason
    for key in sorted(map(str, result), key=lambda key: (not key.startswith("image"), key)):
        if key not in VERDICTS:
            variable = result[key]
            shape = f"{describe(variable.sizes)}, {variable.dtype}"
            yield key, shape if variable.ndim else _text(variable.item())
    if groups := sorted(set(names) - {ROOT, store.WORK, store.STATES, *map(str, result.variables)}):
        yield "groups", ", ".join(groups)
    internal = ("mmvdist_format", "mmvdist_run", DOUBTS)
    yield from ((key, _text(value)) for key, value in attrs.items() if key not in internal)


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        rest = f", ... ({len(value)} in all)" if len(value) > 20 else ""
        return ", ".join(map(_text, value[:20])) + rest
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _times(sizes: Sequence[float]) -> str:
    return " x ".join(f"{size:.3g}" if isinstance(size, float) else str(size) for size in sizes)


def _bytes(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"

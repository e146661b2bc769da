"""What a user wants to know first about a scan or a result, as pairs of a label and its text."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.io import store
from mmvdist.io.layout import SHOTS, batch_dims, describe, sampled_dims
from mmvdist.mri import coverage
from mmvdist.mri.survey import dead_coils, survey

Facts = Iterator[tuple[str, str]]


def of_scan(scan: xr.Dataset) -> Facts:
    """Sampling and coils are judged by the middle slice or volume."""
    kspace = scan["kspace"]
    batch, sampled = batch_dims(kspace.dims), sampled_dims(kspace.dims)
    middle = {dim: kspace.sizes[dim] // 2 for dim in batch}
    seen = survey(scan, tuple(middle.values()))
    yield "format", scan.attrs["source_format"]
    yield "k-space", f"{describe(kspace.sizes)}, {kspace.dtype}, {_bytes(kspace.nbytes)}"
    dead = dead_coils(seen.peaks) if seen.is_finite else None
    yield "coils", f"{kspace.sizes['coil']}" + (f", with {dead}" if dead else "")
    image = _times(scan.attrs.get("recon_shape", seen.pattern.shape))
    voxel = scan.attrs.get("voxel_size_mm")
    yield "image", image + (f", voxels of {_times(voxel)} mm" if voxel else "")
    if math.prod(kspace.sizes[dim] for dim in batch) > 1:
        yield "looked at", ", ".join(f"{dim} {at}" for dim, at in middle.items())
    if not seen.is_finite or not seen.peaks.any():
        yield "fault", "holds only zeros" if seen.is_finite else "holds NaN or infinity"
    if sampled == SHOTS:
        yield "sampling", f"non-Cartesian, {scan.sizes['axis']}-D"
        ratio = math.prod(scan.attrs["recon_shape"]) / max(seen.pattern.sum(), 1)
        yield "acceleration", f"{ratio:.2f} (pixels for each sample)"
    else:
        yield from _cartesian(scan, seen.pattern, middle)
    if "noise_covariance" in scan:
        noise = np.sqrt(abs(np.diagonal(scan["noise_covariance"].values)))
        yield "noise scan", f"yes, standard deviation {noise.min():.3g} to {noise.max():.3g}"
    else:
        yield "noise scan", "none"


def _cartesian(scan: xr.Dataset, pattern: coverage.Mask, at: dict[str, int]) -> Facts:
    sampled = sampled_dims(scan["kspace"].dims)
    axis = coverage.readout_axis(pattern)
    readout = scan.attrs.get("readout", None if axis is None else sampled[axis])
    yield "sampling", "Cartesian" + (f", readout along {readout}" if readout else "")
    share = "fully sampled" if pattern.all() else f"{pattern.mean():.1%} of k-space measured"
    yield "acceleration", f"{coverage.acceleration(pattern):.2f} ({share})"
    kind = ""
    if "calibration" in scan:
        lines = scan["calibration"].variable.isel(at, missing_dims="ignore")
        pattern, kind = coverage.measured(lines[{"coil": slice(4)}].values), ", from separate lines"
    sizes = [side.stop - side.start for side in coverage.calibration_region(pattern)]
    region = describe(dict(zip(sampled, sizes, strict=True))) + kind
    yield "calibration region", region if min(sizes) > 1 else "none"


def of_store(path: str) -> list[tuple[str, str]] | None:
    """The facts of a result, a posterior, a design or an unfinished store; None for a scan."""
    location = store.Location.of(path)
    names = location.names()
    if store.ROOT not in names:
        state = "unfinished: continue its run with --resume, or write it again"
        return [("format", "mmvdist store"), ("state", state)] if store.WORK in names else None
    if b'"mmvdist_kind"' not in (location / store.ROOT).read():
        return None
    result = store.open_store(path)
    return None if result.attrs["mmvdist_kind"] == "scan" else list(_of_result(result, names))


def _of_result(result: xr.Dataset, names: list[str]) -> Facts:
    attrs = dict(result.attrs)
    version = attrs.pop("mmvdist_version", "?")
    yield "format", f"mmvdist {attrs.pop('mmvdist_kind')} (zarr, written by version {version})"
    if failed := attrs.pop("failed", None):
        yield "failed", _text(failed)
    if "converged" in result and result["converged"].size:
        flags = result["converged"].values.astype(bool)
        count = f"{flags.sum()} of {flags.size}"
        yield "converged", count if flags.size > 1 else "yes" if flags.all() else "no"
    for key in sorted(map(str, result), key=lambda key: (not key.startswith("image"), key)):
        if key != "converged":
            variable = result[key]
            shape = f"{describe(variable.sizes)}, {variable.dtype}"
            yield key, shape if variable.ndim else _text(variable.item())
    if groups := sorted(set(names) - {store.ROOT, store.WORK, *map(str, result.variables)}):
        yield "groups", ", ".join(groups)
    yield from ((key, _text(value)) for key, value in attrs.items() if key != "mmvdist_format")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value[:20])) + f", ... ({len(value)} in all)" * (
            len(value) > 20
        )
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _times(sizes: Sequence[float]) -> str:
    return " x ".join(f"{size:.3g}" if isinstance(size, float) else str(size) for size in sizes)


def _bytes(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"

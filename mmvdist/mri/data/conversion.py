"""Writing a scan to our store, a slice at a time."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io import store
from mmvdist.io.layout import BY_LINE, GRID, OTHER_SLICE, batch_dims, describe_place, sampled_dims
from mmvdist.mri import coverage
from mmvdist.mri.data.survey import coil_groups, describe_dead_coils, survey
from mmvdist.notices import warn

LARGE = ("mask", "calibration", "overlapping", "trajectory", *BY_LINE)  # copied a slice at a time


def convert(scan: xr.Dataset, output: str, *, source: str, overwrite: bool = False) -> None:
    """Write `scan`, which was opened from `source`, with a `mask` even if it had none."""
    kspace = scan["kspace"].variable
    batch, sampled = batch_dims(kspace.dims), sampled_dims(kspace.dims)
    apart = (*batch, OTHER_SLICE)
    with store.creating(output, overwrite, source) as draft:

        def create(key: str, dims: Sequence[Hashable], dtype: np.dtype) -> zarr.Array:
            sizes = {str(dim): scan.sizes[dim] for dim in dims}
            chunks = [1 if dim in (*apart, "coil") else size for dim, size in sizes.items()]
            # The coils that are read together share a file.
            together = coil_groups(scan[key].variable)[0].stop if "coil" in dims else 1
            shards = [together if dim == "coil" else n for dim, n in zip(dims, chunks, strict=True)]
            return store.require_array(draft / key, sizes, chunks, dtype, shards)

        samples = create("kspace", kspace.dims, kspace.dtype)
        mask_dims = (*batch, *sampled)
        stored_masks = None if "mask" in scan else create("mask", mask_dims, np.dtype(np.uint8))
        peaks, spoiled, attrs = np.zeros(kspace.sizes["coil"]), [], dict(scan.attrs)
        for at in np.ndindex(kspace.shape[: len(batch)]):
            seen = survey(scan, at, samples.__setitem__)
            if stored_masks is not None:
                stored_masks[at] = seen.pattern.astype(np.uint8)
            if seen.is_finite:
                peaks = np.maximum(peaks, seen.peaks)
            else:
                spoiled.append(describe_place(dict(zip(batch, at, strict=True))))
            first = sampled[-1] in GRID and not any(at)
            if first and (axis := coverage.readout_axis(seen.pattern)) is not None:
                attrs.setdefault("readout", sampled[axis])
        _report(source, peaks, spoiled)
        large = [key for key in LARGE if key in scan]
        for key in large:
            variable = scan[key].variable
            dtype = np.dtype(np.uint8) if key == "mask" else variable.dtype
            _copy(variable, create(key, variable.dims, dtype), apart, key == "mask")
        store.seal(draft, "scan", scan.drop_vars(["kspace", *large]).assign_attrs(attrs))


def _copy(variable: xr.Variable, array: zarr.Array, batch: Sequence[str], is_mask: bool) -> None:
    groups = coil_groups(variable) if "coil" in variable.dims else [...]
    for at in np.ndindex(*(size for dim, size in variable.sizes.items() if dim in batch)):
        for coils in groups:
            values = variable[(*at, coils)].values
            array[(*at, coils)] = values != 0 if is_mask else values


def _report(source: str, peaks: NDArray, spoiled: list[str]) -> None:
    if not peaks.any():
        cause = "holds NaN or infinity" if spoiled else "is all zeros"
        raise InputError(f"{source} {cause}: check how it was saved, and --variable")
    if spoiled:
        more = f" and {len(spoiled) - 5} more" if len(spoiled) > 5 else ""
        where = "; ".join(spoiled[:5]) + more
        warn(f"{source} holds NaN or infinity at {where}: those cannot be reconstructed")
    if dead := describe_dead_coils(peaks):
        warn(f"{source} has {dead}")

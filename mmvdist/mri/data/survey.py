"""One pass over a slice or volume, which finds its sampling pattern, its echo and any dead coils.

It is read a few coils at a time, so that its size does not matter.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.arrays import Mask
from mmvdist.errors import InputError
from mmvdist.io.layout import batch_dims, middle_slice, sampled_sizes
from mmvdist.mri import coverage
from mmvdist.mri.data.centre import find_echo
from mmvdist.mri.data.offset import constant_offset
from mmvdist.notices import warn

BUDGET = 1 << 26  # bytes read at a time, unless one coil has more
DEAD = 1e-5  # a coil's amplitude over the median coil's, below which it holds not even noise


@dataclass(frozen=True)
class Survey:
    """What `survey` found in one slice or volume."""

    pattern: Mask
    peaks: NDArray  # the largest magnitude in each coil
    echo: tuple[int, ...]  # its offset from the middle of a Cartesian grid

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.peaks).all())


def coil_groups(kspace: xr.Variable) -> list[slice]:
    """The ranges of coils that are read together, within the `BUDGET`."""
    coils = kspace.sizes["coil"]
    samples = math.prod(sampled_sizes(kspace).values())
    step = max(1, BUDGET // (samples * kspace.dtype.itemsize))
    return [slice(start, min(start + step, coils)) for start in range(0, coils, step)]


def survey(
    scan: xr.Dataset, at: tuple[int, ...], keep: Callable[[tuple, NDArray], None] | None = None
) -> Survey:
    """Read the slice or volume at the batch index `at`, handing `keep` each index and part."""
    kspace = scan["kspace"].variable
    grid = sampled_sizes(kspace)
    largest = np.zeros(tuple(grid.values()), np.finfo(kspace.dtype).dtype)
    peaks = []
    for coils in coil_groups(kspace):
        part = kspace[(*at, coils)].values
        if keep is not None:
            keep((*at, coils), part)
        for coil in part:
            with np.errstate(all="ignore"):
                size = abs(coil)
                np.maximum(largest, size, out=largest)
                peaks.append(size.max())
    echo = find_echo(np.nan_to_num(largest, copy=False, nan=1, posinf=1)[None])
    mask = None
    if "mask" in scan:
        pick: dict[Hashable, int] = dict(zip(batch_dims(kspace.dims), at, strict=True))
        mask = scan["mask"].variable.isel(pick, missing_dims="ignore").load().set_dims(grid).values
    return Survey(coverage.measured(largest[None], mask), np.array(peaks), echo)


def first_pattern(scan: xr.Dataset) -> Mask:
    """The sampling pattern of the scan's first slice or volume."""
    return survey(scan, (0,) * len(batch_dims(scan["kspace"].dims))).pattern


def warn_of_receivers(scan: xr.Dataset) -> None:
    """Look for dead coils and for an offset in the middle slice.

    One that is large or is a Dask array is left alone, since workers should read it.
    """
    kspace = scan["kspace"].variable
    middle = kspace[middle_slice(kspace)]
    if middle.nbytes <= BUDGET and middle.chunks is None:
        # The run itself reports a damaged slice, and finishes the others.
        with suppress(InputError), np.errstate(all="ignore"):
            name, values = scan.attrs.get("source", "the scan"), middle.values
            if dead := describe_dead_coils(np.array([abs(coil).max() for coil in values])):
                warn(f"{name} has {dead}")
            if size := constant_offset(values):
                warn(
                    f"{name} has a constant offset in its k-space, of {size:.2g}, which makes a "
                    "bright spot in the middle of the image: subtract each coil's own"
                )


def dead_coils(kspace: NDArray) -> list[int]:
    """The coils of `kspace` (coil, ...) that hold nothing, or next to nothing."""
    peaks = np.array([abs(coil).max() for coil in kspace], float)
    live = peaks[peaks > 0]
    return np.flatnonzero(peaks <= DEAD * np.median(live)).tolist() if live.size else []


def describe_dead_coils(peaks: NDArray) -> str | None:
    """A phrase that names the coils whose `peaks` show no signal, if all peaks are finite."""
    dead = dead_coils(peaks[:, None]) if np.isfinite(peaks).all() else []
    coils = "coils" if len(dead) > 1 else "coil"
    return f"dead {coils} {', '.join(map(str, dead))} (counting from 0)" if dead else None

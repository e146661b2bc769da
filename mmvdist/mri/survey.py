"""Reading a scan a part at a time, and what that shows about its sampling and its coils."""

import logging
import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.layout import batch_dims, sampled_dims
from mmvdist.mri import coverage

log = logging.getLogger("mmvdist")

BUDGET = 1 << 26  # bytes read at a time, unless one coil has more


@dataclass(frozen=True)
class Survey:
    """One slice or volume."""

    pattern: coverage.Mask
    peaks: NDArray  # the largest magnitude in each coil

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.peaks).all())


def coil_groups(kspace: xr.Variable) -> list[slice]:
    coils = kspace.sizes["coil"]
    samples = math.prod(kspace.sizes[dim] for dim in sampled_dims(kspace.dims))
    step = max(1, BUDGET // (samples * kspace.dtype.itemsize))
    return [slice(start, min(start + step, coils)) for start in range(0, coils, step)]


def survey(
    scan: xr.Dataset, at: tuple[int, ...], keep: Callable[[tuple, NDArray], None] | None = None
) -> Survey:
    """Read the slice or volume at the batch index `at`, handing `keep` each index and part."""
    kspace = scan["kspace"].variable
    grid = {dim: kspace.sizes[dim] for dim in sampled_dims(kspace.dims)}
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
    if "mask" in scan:
        pick: dict[Hashable, int] = dict(zip(batch_dims(kspace.dims), at, strict=True))
        mask = scan["mask"].variable.isel(pick, missing_dims="ignore").load()
        return Survey(mask.set_dims(grid).values != 0, np.array(peaks))
    pattern = coverage.measured(np.nan_to_num(largest, copy=False, nan=1, posinf=1)[None])
    return Survey(pattern, np.array(peaks))


def name_dead_coils(scan: xr.Dataset, name: str) -> None:
    """Warn of the dead coils of the middle slice, unless it is large or cannot be read."""
    kspace = scan["kspace"].variable
    middle = kspace[{dim: kspace.sizes[dim] // 2 for dim in batch_dims(kspace.dims)}]
    if middle.nbytes <= BUDGET:
        # A bad slice is the run's to report, while it finishes the others.
        with suppress(InputError), np.errstate(all="ignore"):
            peaks = np.array([abs(coil).max() for coil in middle.values])
            if np.isfinite(peaks).all() and (dead := dead_coils(peaks)):
                log.warning("%s has %s", name, dead)


def dead_coils(peaks: NDArray) -> str | None:
    """A phrase that names the coils whose `peaks` show no signal, if there are any."""
    dead = coverage.dead_coils(peaks[:, None])
    if not dead:
        return None
    return f"dead coil{'s' * (len(dead) > 1)} {', '.join(map(str, dead))} (counting from 0)"

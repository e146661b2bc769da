"""A full scan with most of its phase-encode lines dropped, as in fastMRI's random masks.

Source: Zbontar et al. (2018), "fastMRI: An open dataset and benchmarks for accelerated MRI", 4.9.
"""

import math
from functools import reduce

import numpy as np
import xarray as xr

from mmvdist.arrays import Mask
from mmvdist.errors import InputError
from mmvdist.io.layout import middle_slice, sampled_dims
from mmvdist.mri import coverage
from mmvdist.mri.data.survey import survey

ELLIPSE = 0.9  # the squared radius, over that of the box, within which a full scan has every sample
CENTRAL = 0.32  # the share of the kept lines that lie in the middle: 8% of all, at a factor of 4


def undersampled(scan: xr.Dataset, factor: float, joint: str | None) -> xr.Dataset:
    """`scan` with one line in `factor`. Each frame along `joint` has lines of its own."""
    if "trajectory" in scan or "reversed" in scan or "overlapping" in scan:
        raise InputError(
            "--undersample drops lines of plain Cartesian scans, and this one is off the grid, EPI "
            "or of simultaneous slices: reconstruct it without"
        )
    dims, kspace = sampled_dims(scan["kspace"].dims), scan["kspace"].variable
    seen = survey(scan, tuple(middle_slice(kspace).values()))
    # If that slice is unusable, the run says so.
    pattern = seen.pattern if seen.is_finite and seen.peaks.any() else np.ones_like(seen.pattern)
    check_full(pattern)
    stated = coverage.readout_axis(pattern)
    readout = dims.index(scan.attrs.get("readout", dims[-1 if stated is None else stated]))
    measured, echo = np.asarray(pattern.any(readout)), np.delete(seen.echo, readout).tolist()
    seeds = range(scan.sizes.get(joint, 1))
    lines = np.stack([_lines(measured, echo, factor, seed) for seed in seeds])
    across = [dim for dim in dims if dim != dims[readout]]
    mask = (
        xr.Variable([joint, *across], lines)
        if joint in scan.dims
        else xr.Variable(across, lines[0])
    )
    if "mask" in scan:
        mask = mask & (scan["mask"].variable != 0)
    mask = mask.transpose(*kspace.dims, missing_dims="ignore").astype(np.uint8)
    # Reference lines would give back what was dropped.
    return scan.drop_vars(["calibration"], errors="ignore").assign(mask=mask)


def check_full(pattern: Mask) -> None:
    """Refuse a pattern with gaps. A border of zeros, as from partial Fourier, is no gap."""
    box = tuple(slice(places.min(), places.max() + 1) for places in np.nonzero(pattern))
    inner = pattern[box]
    # A volume may lack the corners outside the ellipse that fits into its box.
    radii = reduce(np.add.outer, [np.linspace(-1, 1, size) ** 2 for size in inner.shape])
    if not inner[radii < ELLIPSE].all():
        raise InputError(
            f"only {inner.mean():.0%} of its k-space was measured, so there is no full scan to "
            "score against: reconstruct it without --undersample"
        )


def _lines(measured: Mask, echo: list[int], factor: float, seed: int) -> Mask:
    """One in `factor` of the `measured` lines: those around the `echo`, and others at random."""
    count = round(measured.sum() / factor)
    if count < 2:
        raise InputError(f"it has only {measured.sum()} lines: choose a smaller --undersample")
    # Of two lines as far from the echo, the lower one is the nearer, as in a centred DFT.
    sides = zip(measured.shape, echo, strict=True)
    offsets = [abs(np.arange(size) - size // 2 - shift + 0.25) / size for size, shift in sides]
    distances = np.where(measured, reduce(np.maximum.outer, offsets), np.inf).ravel()
    order = np.argsort(distances, kind="stable")[: measured.sum()]
    central = math.ceil(CENTRAL * count)
    others = np.random.default_rng(seed).choice(order[central:], count - central, replace=False)
    return np.isin(np.arange(measured.size), [*order[:central], *others]).reshape(measured.shape)

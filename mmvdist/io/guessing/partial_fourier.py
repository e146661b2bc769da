"""Partial Fourier arrays that hold only the measured lines, with their echo off the middle."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.io.containers.lazy import mapped
from mmvdist.io.guessing.domain import PEAKED, glance, radius
from mmvdist.io.layout import sampled_sizes
from mmvdist.notices import warn

# Seven eighths of the lines put the echo 1/14 of the array off its middle.
LEAST_GAP, LEAST_SHARE = 4, 1 / 15
# After a cut, the near edge's mirror image has this much more power than the far edge. An array
# that was only rolled, or that ends in noise, has the same at both.
CUT = 2.0


def padded(scan: xr.Dataset, choice: str | None, what: str) -> xr.Dataset:
    """`scan` with zeros for the lines that partial Fourier left out. `choice` is --centre."""
    # A mask, calibration lines or a crop show that the source knows its whole grid.
    knows_grid = set(scan) - {"kspace", "noise_covariance"} or "recon_shape" in scan.attrs
    if choice == "header" or knows_grid:
        return scan
    kspace = scan["kspace"].variable
    energy, old = np.sum(abs(glance(kspace)) ** 2, 0), sampled_sizes(kspace)
    widths = [_missing(energy, axis, choice == "samples") for axis in range(energy.ndim)]
    if not np.any(widths):
        return scan
    new = {dim: old[dim] + sum(width) for dim, width in zip(old, widths, strict=True)}
    changes = [f"{old[dim]} to {new[dim]} {dim}" for dim in old if new[dim] > old[dim]]
    warn(
        f"{what} has its echo far off the middle, as partial Fourier has, so it is padded from "
        f"{' and from '.join(changes)} (--centre header prevents that)"
    )
    pad = partial(np.pad, pad_width=[(0, 0)] * (kspace.ndim - len(widths)) + widths)
    return scan.drop_vars("kspace").assign(kspace=mapped(kspace, pad, new))


def _missing(energy: NDArray, axis: int, is_asked: bool) -> tuple[int, int]:
    """How many lines are missing before and after those of `axis`."""
    lines = np.moveaxis(energy, axis, 0).reshape(energy.shape[axis], -1)
    # A line counts with its third largest sample, so that a spike is not taken for the echo.
    size, echo = len(lines), int(np.sort(lines, 1)[:, -3:][:, 0].argmax())
    if not lines.any() or radius(energy, axis, echo) > PEAKED:
        return 0, 0
    gap, profile = abs(echo - size // 2), lines.sum(1)
    if echo < size // 2:
        profile = profile[::-1]
    is_off_middle = gap >= max(LEAST_GAP, LEAST_SHARE * size)
    if not (is_asked or (is_off_middle and _is_cut(profile, gap))):
        return 0, 0
    return max(size - 2 * echo, 0), max(2 * echo - size, 0)


def _is_cut(profile: NDArray, gap: int) -> bool:
    """Whether the lines stop short at the edge near the echo.

    `profile` is the power of each line, and the echo lies `gap` lines past its middle.
    """
    edge, spacing = max(len(profile) // 32, 2), np.diff(np.flatnonzero(profile)).max(initial=1)
    mirrored = profile[2 * gap :: -1]  # outwards from the mirror image of the near edge
    if not (profile[-spacing:].any() and mirrored.any()):  # then any padding is there already
        return False
    near, far = (side[side > 0][:edge].mean() for side in (mirrored, profile))
    return bool(near > CUT * far)

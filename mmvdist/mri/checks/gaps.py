"""Whether the samples that were measured can fill the gaps between them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import distance_transform_edt

from mmvdist.arrays import Mask, last_axes, squared
from mmvdist.messages import ProblemInfo
from mmvdist.mri import coverage
from mmvdist.mri.calibration.completion import MOST_DRIFT, NEAR_ECHO, STRONGEST_ALIAS
from mmvdist.mri.data.centre import find_centre, find_echo
from mmvdist.mri.frames import Frames
from mmvdist.mri.grid import cropped

MOST_FILLED = 0.5  # the share of the image's energy on samples that were not measured
MOST_GROWTH = 10.0  # the power in the gaps over that of the measured samples nearest to them
# How far the nearest sample may lie from the centre of k-space, in steps of the grid. Several
# coils' sensitivities bridge one step more.
BRIDGED = 0.9


def centre_doubts(hole: float, is_bridged: bool) -> Iterator[str]:
    """Judge one frame by its `Acquisition.hole`. No prior and no other frame can tell its level."""
    if hole > BRIDGED + is_bridged:
        yield (
            f"the centre of k-space is missing, and the nearest sample lies {hole:.2g} steps from "
            "it, so the image's brightness and contrast are unknown: measure the centre"
        )


def folding_doubts(pattern: Mask) -> Iterator[str]:
    """Judge whether undersampling can be undone without the sensitivities of several coils."""
    centre = cropped(fft.fftshift(pattern), [min(size, NEAR_ECHO) for size in pattern.shape])
    if coverage.stays_folded(centre, STRONGEST_ALIAS):
        yield (
            "the samples are evenly spaced, and without the sensitivities of several coils the "
            "image stays folded: measure the centre of k-space in full, or give --maps"
        )


def maps_doubts(info: ProblemInfo, frames: Frames, x: NDArray, pattern: Mask) -> Iterator[str]:
    """Judge maps that come from a centre of k-space whose gaps were filled in."""
    if (drift := frames.calibration.drift) is None:
        return
    remedy = (
        "parts of the image may be dark or misplaced: measure more of the centre, or give --maps"
    )
    if drift > MOST_DRIFT:
        yield (
            "the coil sensitivities are uncertain, since the centre of k-space has gaps that its "
            f"samples do not settle, so {remedy}"
        )
        return
    # In a series, other frames may have the samples that this one lacks.
    if len(x) == 1 < info.vectors or not frames.model.samplings[0].is_on_grid:
        return
    power = _kspace_power(frames, x[0])
    if (share := power[~pattern].sum() / power.sum()) > MOST_FILLED:
        yield (
            f"{share:.0%} of the image's energy lies in gaps at the centre of k-space, so {remedy}"
        )


def divergence_doubts(frames: Frames, x: NDArray, fit: NDArray, patterns: Mask) -> Iterator[str]:
    """Judge whether the rounds have filled the gaps with far more signal than the scan holds.

    Where the maps cannot explain the samples, the fit does so with ever larger values in the gaps.
    Its relative change falls as it grows, so such a run may even meet its tolerance.
    """
    for images, fitted, pattern in zip(x, fit, patterns, strict=True):
        # The maps have unit norm, so x has the energy of all samples. This saves most scans an FFT.
        if squared(fitted).sum() >= (1 - MOST_FILLED) * squared(images).sum():
            continue
        power, pattern = fft.fftshift(_kspace_power(frames, images)), fft.fftshift(pattern)
        measured = np.sqrt(power * pattern)[None]
        if not find_centre(measured, pattern, find_echo(measured)).is_enough(pattern.shape):
            continue  # gaps at the centre may rightly hold most of the energy
        nearest = distance_transform_edt(~pattern, return_distances=False, return_indices=True)
        in_gaps, beside_gaps = power[~pattern].sum(), power[tuple(nearest)][~pattern].sum()
        if in_gaps > max(MOST_FILLED * power.sum(), MOST_GROWTH * beside_gaps):
            yield (
                f"the rounds diverged, and put {in_gaps / power.sum():.0%} of the image's energy "
                "into samples that were not measured: check any --maps, which need a second set "
                "if the object folds over the field of view"
            )
            return


def _kspace_power(frames: Frames, stack: NDArray) -> NDArray:
    """The power of one vector's images at each frequency, in `fftn` order."""
    return squared(fft.fftn(frames.model.spread(stack), axes=last_axes(stack.ndim - 1))).sum(0)

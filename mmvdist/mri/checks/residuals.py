"""Whether the fit leaves more than noise, and whether that noise is the noise scan's."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, squared
from mmvdist.messages import ProblemInfo
from mmvdist.mri.frames import Frames

# The most of the data's norm that a sound scan leaves unexplained, beyond the noise. Real shots
# always disagree a little where they cross, and the calibration allows for that.
ON_GRID, OFF_GRID = 0.07, 0.2
MOST_NOISE_RATIO = 9.0  # between the variances that the data and the noise scan show, either way


def residual_doubts(
    info: ProblemInfo,
    frames: Frames,
    fit: NDArray,
    measured: Mask,
    noise_factor: float,
    is_on_grid: bool,
) -> Iterator[str]:
    """Judge the mean square over the coils, at each measured sample."""
    power, misfit = (squared(each).mean(1)[measured] / 2 for each in (frames.y, frames.y - fit))
    noise = frames.noise_variance * max(noise_factor, 1.0)
    excess = max(misfit.mean(dtype=float) - noise, 0.0)
    share = math.sqrt(excess / power.mean(dtype=float))
    if share > (ON_GRID if is_on_grid else OFF_GRID):
        suspect = "the order of the lines" if is_on_grid else "the trajectory"
        yield (
            f"no image explains {share:.0%} of the measured signal, beyond the noise: check "
            f"{suspect} and any --maps"
        )
    if (scanned := frames.calibration.scanned_noise) is None:
        return
    # The noise is below the weaker half of the samples, and about as large as their residuals.
    scanned = float(scanned) / info.y_scale**2
    bound, residual = np.median(power), np.median(misfit)
    if not scanned / MOST_NOISE_RATIO <= bound or residual > scanned * MOST_NOISE_RATIO:
        ratio = math.sqrt((residual if residual > scanned else bound) / scanned)
        yield (
            f"the noise in the data is {ratio:.2g} times that of the noise scan, so that may be of "
            "other coils or settings, or the data hold interference: check both, or drop the "
            "scan's noise_covariance"
        )

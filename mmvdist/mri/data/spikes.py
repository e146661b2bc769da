"""Spikes: samples of k-space that a discharge has struck, and that stripe the whole image."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from mmvdist.arrays import Mask, squared

# An object's own peaks in k-space fall off by degrees. A spike has this many times the power of
# all that lies within `REACH` samples of it, but for up to `LONGEST` samples of its own.
STEP, REACH, LONGEST = 36.0, 4, 3
MOST = 0.01  # a larger share of the samples is a pattern, and no accident


def find(kspace: NDArray, pattern: Mask) -> Mask | None:
    """Where `kspace` (coil, *sampled) has spikes, or None if nowhere. The centre never has any."""
    power = np.zeros(pattern.shape)
    power[pattern] = squared(abs(kspace[:, pattern]).astype(float)).sum(0)
    least = STEP * np.median(power[pattern])
    peaks = (power > least) & (power == maximum_filter(power, 2 * REACH + 1, mode="constant"))
    spikes, middle = np.zeros_like(pattern), np.array(pattern.shape) // 2
    for peak in np.argwhere(peaks):
        box = tuple(slice(max(at - REACH, 0), at + REACH + 1) for at in peak)
        ranked = np.sort(power[box], None)[::-1][: LONGEST + 1]
        steps = np.flatnonzero((ranked[:-1] > STEP * ranked[1:]) & (ranked[:-1] > least))
        if steps.size and abs(peak - middle).max() > REACH:
            spikes[box] |= power[box] >= ranked[steps[-1]]
    return spikes if 0 < spikes.sum() <= MOST * pattern.sum() else None

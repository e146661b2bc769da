"""A constant that a receiver has added to all samples."""

import math

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio

PARTS = 8  # of k-space, which are judged apart
SAMPLES = 1024  # of a part, at most
COILS = 3  # so many show which samples were measured
CLEAR = 4.0  # standard errors, by which the phases of a part must lean one way


def constant_offset(kspace: NDArray) -> float:
    """The size of the largest in any coil of `kspace` (coil, *sampled), or 0.

    The signal's phase changes across k-space, and its size too. An offset is the same all over.
    """
    lines = kspace.reshape(len(kspace), -1, kspace.shape[-1])
    columns, rows = np.nonzero(lines[:: math.ceil(len(lines) / COILS)].any(0).T)
    count = min(len(rows) // PARTS, SAMPLES)
    if count < CLEAR**2:
        return 0.0
    chosen = np.linspace(0, len(rows) - 1, PARTS * count).astype(int).reshape(PARTS, count)
    parts = np.nan_to_num(lines[:, rows[chosen], columns[chosen]], posinf=0, neginf=0)
    directions = ratio(parts, abs(parts))
    mean = directions.mean((1, 2), keepdims=True)
    along = ratio(mean, abs(mean)).conj()
    # Near the centre the signal hides an offset, so two parts may fail to show it.
    scores = np.sort((directions * along).real.mean(2), 1)[:, 2] * (2 * count) ** 0.5
    sizes = np.sort(np.median((parts * along).real, 2), 1)
    is_steady = 2 * sizes[:, 2] > sizes[:, -3]
    return float(np.max(sizes[:, PARTS // 2] * (scores > CLEAR) * is_steady))

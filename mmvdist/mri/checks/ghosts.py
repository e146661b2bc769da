"""Ghosts that a second set of maps has taken for fold-over.

An object that folds over overlaps itself from the edges inwards, and leaves the middle clear.
Ghosts overlap it all over.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio, squared

MOST_OVERLAP = 0.05  # the further sets' share of the norm, where it is least


def ghost_doubts(x: NDArray) -> Iterator[str]:
    """Judge the images `x` (vector, set, *grid) in every box of half their size."""
    if x.shape[1] == 1:
        return
    powers = squared(x).sum(0, dtype=float)
    further, total = (_box_sums(power.sum(0)) for power in (powers[1:], powers))
    if (share := float(np.sqrt(ratio(further, total).clip(0).min()))) > MOST_OVERLAP:
        yield (
            f"the image has ghosts or overlaps itself all over, with {share:.0%} of its signal: "
            "check the order and direction of the lines, and if the scan has several shots, give "
            "them with --shots"
        )


def _box_sums(power: NDArray) -> NDArray:
    for axis, size in enumerate(power.shape):
        sums = np.insert(np.moveaxis(power, axis, 0).cumsum(0), 0, 0, axis=0)
        half = (size + 1) // 2
        power = np.moveaxis(sums[half:] - sums[:-half], 0, axis)
    return power

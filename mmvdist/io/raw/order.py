"""What the samples show of the lines' order and direction, where nothing else tells them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

MIRRORED = 1.5  # such lines match their neighbours this much better once one is turned round
LEAST_MATCH = 0.5  # a lower correlation of neighbouring lines says nothing


def alternate(projections: NDArray) -> bool:
    """Whether neighbouring lines match much better once every second one is mirrored.

    `projections` (line, coil, place) are the magnitudes of the lines' DFTs, in DFT order. A delay
    between the two directions does not change them. A symmetric object under symmetric coils hides
    the fault.
    """
    projections = projections - projections.mean(-1, keepdims=True)
    norms = np.linalg.norm(projections, axis=(1, 2))
    if not (total := np.sum(norms[1:] * norms[:-1])):
        return False
    mirrored = np.roll(projections[..., ::-1], 1, -1)
    direct, turned = (
        np.vdot(projections[:-1], each[1:]) / total for each in (projections, mirrored)
    )
    return bool(turned > max(MIRRORED * direct, LEAST_MATCH))


def are_in_order(lines: Iterable[NDArray]) -> bool:
    return True

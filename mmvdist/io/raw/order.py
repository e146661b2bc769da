"""What the samples show of the lines' order and direction, where nothing else tells them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter

from mmvdist.arrays import squared

MIRRORED = 1.5  # such lines match their neighbours this much better once one is turned round
LEAST_MATCH = 0.5  # a lower correlation of neighbouring lines says nothing
NEAR, FAINT = 0.15, 0.05  # beyond this share of the lines from the echo, their power is below this
FEWEST_LINES = 16  # of each of several echoes or slices that take turns
REPEATED = 0.1  # the correlation of an image's details with those a share of its height away
COILS = 4  # so many are enough to look at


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
    """Whether `lines`, each (coil, sample), are those of one image from one edge to the other.

    Then their power has one peak. If echoes or slices take turns it has one too, but the image
    repeats itself as many times.
    """
    kspace = np.stack([line[:COILS].astype(np.complex64) for line in lines], 1)
    power, count = squared(kspace / (abs(kspace).max() or 1)).sum((0, 2)), kspace.shape[1]
    distances = abs(np.arange(count) - power.argmax()) / count
    is_inside = distances.max() < 1 - NEAR
    if not (is_inside and power[distances > NEAR].max(initial=0) < FAINT * power.max()):
        return False
    images = fft.ifft2(kspace / abs(kspace).max())
    details = squared(images).sum(0) ** 0.25
    details -= uniform_filter(details, 3, mode="wrap")
    details -= details.mean(0)
    turns = [turns for turns in range(2, count // FEWEST_LINES + 1) if count % turns == 0]
    likeness = [np.vdot(details, np.roll(details, count // each, 0)) for each in turns]
    return bool(max(likeness, default=0) < REPEATED * np.vdot(details, details))

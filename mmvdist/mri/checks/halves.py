"""Whether the two halves of k-space show the same object.

Coils tie each line only to its neighbours, so they miss a change midway through a scan. But the
lines on either side of the centre show the same edges, and if the image is nearly real, they are
each other's mirror images. Images are (line, sample).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import ratio
from mmvdist.mri.grid import cropped, squared_radii, to_images, to_kspace
from mmvdist.mri.terms.pose import Rigid, derivatives

SIDE = 96  # of the central band that is judged
# The lines nearer to the centre than the first of these show the image's phase and no edges. The
# lines up to the second mostly calibrate, and so have given the maps their phase.
INNER, OUTER = 6, 12
LEAST_REACH = 16  # lines on each side, without which there are no edges to compare
BLURS = (1.0, 5.0)  # in pixels: the edges are what lies between them
STEPS = 4
MOST_EXPLAINED = 0.2  # the share of the edges' mismatch that a pose removes
NEARLY_REAL = 0.5  # below this correlation of the inner lines, the mirror says nothing
MOST_MIRROR_LOSS = 0.65  # of the outer lines' correlation, by their phase
VERY_REAL, UNRELATED = 0.75, 0.1  # no smooth phase lets the correlation fall from one to the other


def half_doubts(image: NDArray, offsets: NDArray, pixel: tuple[float, ...]) -> Iterator[str]:
    """Judge an `image` without its smooth phase. `offsets` are those of its measured lines."""
    sizes = [min(n - 1 + n % 2, SIDE + 1) for n in image.shape]  # odd, so that each has a mirror
    kspace = cropped(to_kspace(image, (0, 1)), sizes)
    offsets = offsets[abs(offsets) <= sizes[0] // 2]
    if (reach := min(offsets.max(initial=0), -offsets.min(initial=0))) < LEAST_REACH:
        return
    pixel = tuple(np.divide(image.shape, sizes) * (pixel or 1))
    one, other = _edges(kspace, reach)
    share, (down, right, angle) = _best_pose(one, other, pixel)
    if share > MOST_EXPLAINED:
        yield (
            f"the subject moved during the scan, by about {np.hypot(down, right):.1f} pixels and "
            f"{abs(np.degrees(angle)):.1f} degrees between the two halves of k-space: repeat the "
            "scan, or if each shot spans k-space, give them with --shots"
        )
    elif _contradicts_mirror(kspace, offsets):
        yield (
            "the outer lines of k-space contradict their mirror images: check that the lines are "
            "in their places, and that nothing changed during the scan"
        )


def _edges(kspace: NDArray, reach: int) -> Iterator[NDArray]:
    """The envelope of the edges that each half shows, with unit norm."""
    lines = np.arange(len(kspace))[:, None] - len(kspace) // 2
    gradients = kspace * np.sqrt(squared_radii(kspace.shape), dtype=np.float32)
    for side in (lines, -lines):
        edges = np.sqrt(abs(to_images(gradients * ((side >= INNER) & (side <= reach)), (0, 1))))
        edges = gaussian_filter(edges, BLURS[0], mode="wrap")
        edges -= gaussian_filter(edges, BLURS[1], mode="wrap")
        yield edges / (np.linalg.norm(edges) or 1)


def _best_pose(one: NDArray, other: NDArray, pixel: tuple[float, ...]) -> tuple[float, NDArray]:
    """The pose that takes `one` to the `other`, and the share of their mismatch that it removes."""
    moved, pose, mismatch = one, np.zeros(3), np.sum((other - one) ** 2)
    for _ in range(STEPS):
        changes = np.real(derivatives((moved + other) / 2, pixel)).reshape(len(pose), -1)
        scores = changes @ (other - moved).ravel()
        step = np.linalg.lstsq(changes @ changes.T, scores)[0]
        if step @ scores < MOST_EXPLAINED / 10 * mismatch:
            break
        pose += step
        moved = Rigid(one.shape, pixel, pose).forward(one).real
    return float(ratio(mismatch - np.sum((other - moved) ** 2), mismatch)), pose


def _contradicts_mirror(kspace: NDArray, offsets: NDArray) -> bool:
    """Whether the outer lines oppose their mirror images, or are strangely unrelated to them."""
    pairs = offsets[(offsets > 0) & np.isin(-offsets, offsets)]
    products = (kspace * kspace[::-1, ::-1])[len(kspace) // 2 + pairs]
    products = ratio(products, np.sqrt(abs(products)))  # so a few strong samples do not decide
    parts = products[pairs <= INNER], products[pairs > OUTER]
    inner, outer = (complex(ratio(part.sum(), abs(part).sum())) for part in parts)
    is_opposed = outer.real < 0 and abs(outer) - outer.real > MOST_MIRROR_LOSS
    is_unrelated = len(parts[1]) >= INNER and outer.real < UNRELATED
    return (inner.real > NEARLY_REAL and is_opposed) or (inner.real > VERY_REAL and is_unrelated)

"""The calibration region: the box of k-space around the echo, wherever in the array that lies."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask
from mmvdist.mri import coverage
from mmvdist.mri.grid import around, blurred_images

LARGEST = {2: 32, 3: 16}  # the most samples along an axis that calibration uses, by axes
SMALLEST = 8  # samples along each axis, below which a centre gives no maps
STRONGEST = 25  # the echo lies at the median position of this many of the strongest samples
SCATTER = 6  # if half of those lie further from it than this, there is only noise
WIDEST_HOLE = 16  # steps from the centre, within which the nearest sample is looked for
SLACK = 1  # an echo no further than this from the middle of the array counts as centred


class Centre(NamedTuple):
    """A box of k-space with no gaps. It may be empty."""

    values: NDArray  # (coil, ...)
    offset: tuple[int, ...]  # of its middle from the middle of the array, in samples

    def is_enough(self, shape: tuple[int, ...], smallest: int = SMALLEST) -> bool:
        """Whether it is large enough to give maps for images of `shape`."""
        sizes = self.values.shape[1:]
        return all(m >= min(n, smallest) for m, n in zip(sizes, shape, strict=True))

    def images(self, shape: tuple[int, ...]) -> NDArray:
        """The coils' blurred images. An echo that lies off the middle is a ramp in their phase."""
        blurred = blurred_images(self.values, shape)
        if not any(self.offset):
            return blurred
        turns = [(np.arange(n) - n // 2) * k / n for n, k in zip(shape, self.offset, strict=True)]
        return blurred * np.exp(2j * np.pi * reduce(np.add.outer, turns)).astype(np.complex64)


def find_echo(kspace: NDArray) -> tuple[int, ...]:
    """The offset of the echo from the middle of `kspace` (coil, *grid), in samples."""
    size = reduce(np.add, map(np.abs, kspace))
    count = max(1, min(STRONGEST, int(np.count_nonzero(size)) // 4))
    strongest = np.unravel_index(np.argpartition(size, -count, None)[-count:], size.shape)
    offsets = np.transpose(strongest) - np.array(size.shape) // 2
    echo = np.median(offsets, 0)
    if np.median(abs(offsets - echo).max(1)) > SCATTER:
        return (0,) * size.ndim
    return tuple(int(k) if abs(k) > SLACK else 0 for k in echo.round())


def hole_in(pattern: Mask, echo: Sequence[int]) -> float:
    """How far the nearest measured sample lies from the centre of k-space, up to `WIDEST_HOLE`."""

    def distance(offset: Sequence[int]) -> float:
        places = np.argwhere(around(pattern, offset, [2 * WIDEST_HOLE + 1] * pattern.ndim))
        return float(np.linalg.norm(places - WIDEST_HOLE, axis=1).min(initial=WIDEST_HOLE))

    # The strongest samples lie on the rim of a hole, and can pass for an echo there.
    from_middle = distance([0] * pattern.ndim)
    is_on_rim = from_middle and np.linalg.norm(echo) <= 2 * from_middle
    return from_middle if is_on_rim else distance(echo)


def find_centre(kspace: NDArray, pattern: Mask, echo: Sequence[int]) -> Centre:
    """The box around the `echo`, or around the middle of the array if that is a better one."""
    own, middle = (box_at(kspace, pattern, at) for at in (echo, [0] * pattern.ndim))
    sizes = middle.values.shape[1:]
    holds_echo = all(abs(k) < m // 2 for k, m in zip(echo, sizes, strict=True))
    usable = middle.is_enough(pattern.shape) and (holds_echo or not own.is_enough(pattern.shape))
    return middle if usable and middle.values.size > own.values.size else own


def centre_of(reference: NDArray) -> Centre:
    """That of `reference` lines (coil, *grid), which are zero elsewhere."""
    return find_centre(reference, coverage.measured(reference), find_echo(reference))


def box_at(kspace: NDArray, pattern: Mask, offset: Sequence[int]) -> Centre:
    """The largest box with no gaps whose middle is at `offset`."""
    sizes = [min(n, LARGEST[pattern.ndim]) for n in pattern.shape]
    box = coverage.calibration_region(around(pattern, offset, sizes))
    reach = [(m // 2 - side.start, side.stop - m // 2) for m, side in zip(sizes, box, strict=True)]
    sizes = [min(2 * below + 1, 2 * above) for below, above in reach]
    return Centre(around(kspace, offset, sizes), tuple(offset))

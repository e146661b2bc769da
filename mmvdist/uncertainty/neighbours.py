"""Random numbers that change as slowly from plane to plane as a volume does.

The planes of a volume are separate problems. But the detail that their data leave open is much the
same, and so are their errors. A region across several planes needs draws with that likeness.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape


class Neighbours(NamedTuple):
    """A problem's place among the planes of its volume. They are consecutive in the batch."""

    place: int = 0
    correlation: float = 0.0  # of the detail in two planes that lie side by side

    def normal(self, random: np.random.Generator, shape: Shape) -> NDArray:
        """Standard normal numbers. All planes must bring the same `random`.

        Each number is a wave along the planes with a random frequency. Planes that lie d apart
        then have the correlation `correlation` to the power d.
        """
        cosine, sine = random.standard_normal((2, *shape), np.float32)
        cauchy = np.tan(np.pi * random.random(shape, np.float32))
        angles = -math.log(max(self.correlation, 1e-3)) * self.place * cauchy
        return cosine * np.cos(angles) + sine * np.sin(angles)


def first_plane(entry: int, neighbours: Neighbours | None) -> int:
    """The number in the batch of the first plane of this `entry`'s volume, or else its own."""
    return entry - (neighbours.place if neighbours else 0)

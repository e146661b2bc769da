"""A smooth phase for each shot. Under diffusion gradients, the slightest movement gives one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.grid import along_each
from mmvdist.mri.terms.term import Measure, Term

SLOWEST = 2  # so many cosines along each axis suffice to test for this term


@dataclass(frozen=True)
class SmoothPhase(Term):
    """The parameters, in radians, weigh the products of a cosine along each axis."""

    shape: Shape = ()  # of the frame's grid

    name, std, is_by_shot = "smooth phase", 2.0, True

    @classmethod
    def parameters(cls, frame: Acquisition) -> int:
        return SLOWEST**2

    def images(self) -> NDArray:
        """The phases, as (shot, *grid)."""
        count = math.isqrt(self.values.shape[1])
        weights = self.values.reshape(-1, count, count).astype(np.float32)
        return along_each(cosines(self.shape, count), weights)

    def applied(self, frame: Acquisition) -> Acquisition:
        return replace(frame, shot_phases=self.images())

    @classmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        each = cls(np.eye(SLOWEST**2), frame.shape).images()
        return [measure(1j * phase * stack) for phase in each]

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        return {"shot_phase_map": self.images()}


def cosines(shape: Shape, count: int) -> list[NDArray]:
    """(pixel, cosine) for each axis. The n-th has n half waves across the field of view."""
    places = ((np.arange(n) - n // 2) / n + 0.5 for n in shape)
    return [np.cos(np.pi * np.outer(own, np.arange(count))).astype(np.float32) for own in places]

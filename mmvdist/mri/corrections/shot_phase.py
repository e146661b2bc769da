"""A phase for each shot, as from a field that drifts or from breathing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.corrections.term import Measure, Term
from mmvdist.mri.data.acquisition import Acquisition


class ShotPhase(Term):
    """The one parameter is in radians."""

    name, std, is_by_shot = "shot phase", 2.0, True

    @classmethod
    def parameters(cls, frame: Acquisition) -> int:
        return 1

    def applied(self, frame: Acquisition) -> Acquisition:
        factors = np.exp(-1j * self.values[:, 0]).astype(np.complex64)
        return replace(frame, kspace=frame.kspace * factors[frame.shots])

    @classmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        return [1j * measure(stack)]

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        return {"shot_phase": np.angle(np.exp(1j * self.values[:, 0]))}

"""A phase for each shot, as from a field that drifts or from breathing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.calibration.completion import shift_off_the_edge
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Measure, Term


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

    def unshifted(self, frame: Acquisition, power: NDArray) -> Self:
        """Equivalent phases that keep the object off the edge, given the `power` of its image.

        If each shot has every R-th line, a step of 2π / R from shot to shot is just a shift of the
        object by 1 / R of the field of view.
        """
        if (axis := frame.line_axis) is None:
            return self
        shots, own = np.asarray(frame.shots), frame.own_shots
        lines = [np.flatnonzero((frame.usable & (shots == shot)).any(axis)) for shot in own]
        share = shift_off_the_edge(lines, power.sum(axis))
        values = self.values.copy()
        values[own, 0] -= 2 * np.pi * share * np.array([places[0] for places in lines])
        return replace(self, values=values).seen_from(frame.central_shot) if share else self

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        return {"shot_phase": np.angle(np.exp(1j * self.values[:, 0]))}

"""A frame's corrections, from the test for faults to the frame that the model can fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import squared
from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.corrections.choice import Kinds, chosen, is_suggestive
from mmvdist.mri.corrections.crossings import CrossingsFit
from mmvdist.mri.corrections.delays import Delays
from mmvdist.mri.corrections.fit import COILS, Fit
from mmvdist.mri.corrections.joint import JointFit
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.corrections.pose import Pose
from mmvdist.mri.corrections.shot_phase import ShotPhase
from mmvdist.mri.corrections.spoke_phase import SpokePhase
from mmvdist.mri.corrections.term import applied
from mmvdist.mri.data.acquisition import Acquisition

MOST_SHADING = 10.0  # polynomials say nothing of the sensitivities far from the object
MOST_POSES = 32  # each costs as much as a whole still scan, in every step of every round


@dataclass(frozen=True)
class Corrected:
    frame: Acquisition  # with its terms applied
    fit: Fit | None = None  # that learned them
    # If the object moved: the frame whose centre is that of the still object, for calibration, and
    # the coils' sensitivities (coil, *grid) with their own phase and size.
    still: Acquisition | None = None
    sensitivities: NDArray | None = None

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.fit.terms] if self.fit else []

    def variables(self, is_transposed: bool, shots: int) -> dict[str, NDArray]:
        """As a `Term` gives them, for a scan with so many `shots`."""
        variables, own = {}, np.unique(np.asarray(self.frame.shots)[self.frame.usable])
        for term in self.fit.terms if self.fit else ():
            for name, values in term.variables(is_transposed).items():
                variables[name] = values
                if term.is_by_shot:
                    variables[name] = np.full(shots, np.nan)
                    variables[name][own] = values[own]
        return variables

    def shading(self, calibration: Calibration, maps: NDArray | None) -> NDArray | float:
        """That of a `MovingEncoding` with these `maps`: the sensitivities over their first set."""
        if self.sensitivities is None or maps is None:
            return 1.0
        true = calibration.mixed(self.sensitivities)
        size = np.sqrt(squared(true).sum(0))
        size = np.clip(size / np.median(size), 1 / MOST_SHADING, MOST_SHADING)
        first = size * np.exp(1j * np.angle(np.sum(maps[0].conj() * true, 0)))
        return np.stack([first, *np.ones_like(maps[1:, 0])])


def off_grid(frame: Acquisition) -> Corrected:
    if (start := CrossingsFit.of(frame)) is None:
        return Corrected(frame)
    additions: list[Kinds] = [(Delays, SpokePhase)]
    if 1 < len(np.unique(start.band.shots)) == len(np.unique(frame.shots)):
        additions.append((ShotPhase,))
    fit = chosen(start, additions, frame.central_shot)
    return Corrected(applied(fit.terms, frame), fit) if fit else Corrected(frame)


def on_grid(frame: Acquisition, calibration: Calibration, may_move: bool) -> Corrected:
    """The `calibration` is from the frames as they were measured. It needs several coils."""
    if frame.shots is None or len(frame.shape) != 2 or len(calibration.mixing) < 2:
        return Corrected(frame)
    shots, maps = len(np.unique(frame.shots[frame.usable])), calibration.maps_for(frame)
    if shots < 2 or maps is None:
        return Corrected(frame)
    kinds: Sequence = (ShotPhase, Pose) if may_move and shots <= MOST_POSES else (ShotPhase,)
    mixing = calibration.mixing[:COILS] / calibration.unit
    virtual = replace(frame, kspace=np.tensordot(mixing, frame.kspace, 1))
    pilot = Pilot(virtual, maps[0, :COILS], frame.line_axis)
    import os
    if os.environ.get("V"): print('pilot',pilot.explained(kinds))
    if not is_suggestive(*pilot.explained(kinds)):
        return Corrected(frame)
    fit = chosen(JointFit.of(virtual, maps[0, :COILS]), [(kind,) for kind in kinds], frame.central_shot)
    if not isinstance(fit, JointFit):
        return Corrected(frame)
    frame = applied(fit.terms, frame)
    return Corrected(frame, fit, *fit.still(frame)) if frame.movements else Corrected(frame, fit)

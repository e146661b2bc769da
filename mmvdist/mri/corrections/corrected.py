"""A frame's corrections, from the test for faults to the frame that the model can fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import squared
from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.corrections.choice import Kinds, chosen, is_suggested
from mmvdist.mri.corrections.crossings import CrossingsFit
from mmvdist.mri.corrections.fit import Fit
from mmvdist.mri.corrections.outliers import burst_lines, faint_shot_lines
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.delays import Delays
from mmvdist.mri.terms.shot_phase import ShotPhase
from mmvdist.mri.terms.spoke_phase import SpokePhase
from mmvdist.mri.terms.term import Correction, applied

MOST_SHADING = 10.0  # polynomials say nothing of the sensitivities far from the object


@dataclass(frozen=True)
class Corrected:
    frame: Acquisition  # with its terms applied
    terms: Sequence[Correction] = ()
    fit: Fit | None = None  # that learned those of them whose errors count
    # If the object moved: the frame whose centre is that of the still object, for calibration, and
    # the coils' sensitivities (coil, *grid) with their own phase and size.
    still: Acquisition | None = None
    sensitivities: NDArray | None = None
    doubts: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        names = [term.name for term in self.terms]
        names += ["off-resonance"] * (self.frame.field is not None)
        return [*names, "disturbed lines"] if self.frame.lines_left_out else names

    def then(self, more: "Corrected") -> "Corrected":
        """These corrections, and `more` that were made of this frame."""
        return replace(more, terms=[*self.terms, *more.terms])

    def variables(self, is_transposed: bool, shots: int) -> dict[str, NDArray]:
        """As a `Correction` gives them, for a scan with so many `shots`."""
        variables, own = {}, self.frame.own_shots
        for term in self.terms:
            for name, values in term.variables(is_transposed).items():
                variables[name] = values
                if term.is_by_shot:
                    variables[name] = np.full((shots, *values.shape[1:]), np.nan, values.dtype)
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


def before_calibration(frame: Acquisition) -> Corrected:
    """The corrections that need no sensitivities, other than that of EPI's ghost."""
    if frame.trajectory is not None:
        return off_grid(frame)
    if len(frame.shape) == 2 and frame.line_axis is not None:
        # Nothing tells along which axis the lines of a full scan run.
        for axis in [frame.line_axis] if frame.varying_axes else frame.axes:
            lines = np.union1d(burst_lines(frame, axis), faint_shot_lines(frame, axis))
            if lines.size:
                return Corrected(frame.without_lines(lines, axis))
    return Corrected(frame)


def off_grid(frame: Acquisition) -> Corrected:
    if (start := CrossingsFit.of(frame)) is None:
        return Corrected(frame)
    additions: list[Kinds] = [(Delays, SpokePhase)]
    if 1 < len(start.band.own_shots) == len(frame.own_shots):
        additions.append((ShotPhase,))
    start = start.step()
    if not is_suggested(start, [kind for kinds in additions for kind in kinds]):
        return Corrected(frame)
    if (fit := chosen(start, additions, frame.central_shot)) is None:
        return Corrected(frame)
    return Corrected(applied(fit.terms, frame), fit.terms, fit)

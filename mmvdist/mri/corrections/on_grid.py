"""The corrections of a Cartesian slice that need the coils' sensitivities."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.corrections import bands, ghost_fit
from mmvdist.mri.corrections.choice import Kinds, chosen
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.corrections.disturbed import disturbed_lines
from mmvdist.mri.corrections.fit import COILS
from mmvdist.mri.corrections.joint import FIRST_BAND, JointFit
from mmvdist.mri.corrections.phase_fit import PhaseFit
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.ghost import Ghost
from mmvdist.mri.terms.pose import Pose
from mmvdist.mri.terms.shot_phase import ShotPhase
from mmvdist.mri.terms.smooth_phase import SmoothPhase
from mmvdist.mri.terms.term import applied

CLEAR = 1.25  # smooth phases have many parameters, and must divide the misfit by this much
MOST_SHOTS = 32  # with a pose or a smooth phase. Each costs as much as a whole scan, in every step


@dataclass(frozen=True)
class OnGrid:
    first: Calibration  # of the frames as they were read
    maps: NDArray  # (coil, *grid): one set of its maps
    is_apart: bool  # whether those come from other data than the frames', and so have no ghosts
    may_change: bool  # whether the method can model an image that changes from shot to shot
    is_navigated: bool  # whether navigators have removed most of EPI's ghost

    def of(self, frame: Acquisition) -> Corrected:
        if frame.backwards is None:
            return self._of_lines(frame)
        ghost = ghost_fit.by_maps(frame, self.first, self.is_navigated)
        found = self._of_lines(ghost.applied(frame))
        if any(term.is_by_shot for term in found.terms):
            # The shots' faults have misled the first fit of the ghost.
            again = replace(found.frame, backwards=frame.backwards)
            ghost = Ghost(ghost.values + ghost_fit.by_maps(again, self.first, False).values)
            found = self._of_lines(ghost.applied(frame))
        return Corrected(frame, [ghost]).then(found)

    def _of_lines(self, frame: Acquisition) -> Corrected:
        has_lines, has_shots = frame.line_axis is not None, len(frame.own_shots) > 1
        is_alone = frame.overlapping is None
        if not (is_alone and (has_lines or has_shots)) or min(frame.shape) < FIRST_BAND:
            return Corrected(frame)
        pilot = Pilot(frame, self.first.mixing[:COILS] / self.first.unit, self.maps[None, :COILS])
        # The lines of a shot that moved stand out too, so the terms are tried first.
        if has_shots and (found := self._of_shots(pilot)):
            return found
        if not has_lines:
            return Corrected(frame)
        noise = self.first.noise / self.first.unit**2
        return Corrected(frame.without_lines(disturbed_lines(pilot, noise)))

    def _of_shots(self, pilot: Pilot) -> Corrected | None:
        """The better of a rigid and a smooth correction, if the data ask for either."""
        frame = pilot.frame
        # Only shots that span k-space can show their poses, or their phases' shape.
        central = bands.band(frame, *[(2 * FIRST_BAND,) * 2] * 2).own_shots
        are_whole = self.may_change and len(central) == len(frame.own_shots) <= MOST_SHOTS
        kinds: Kinds = (ShotPhase, Pose) if are_whole and frame.field is None else (ShotPhase,)
        may_be_smooth = are_whole and self.is_apart and pilot.suggests([SmoothPhase])
        if not (may_be_smooth and (smooth := self._smooth(pilot))):
            return _rigid(pilot, kinds) if pilot.suggests(kinds) else None
        # A smooth phase explains a part of what poses do, and leaves the rest.
        left = pilot.of(smooth.frame)
        rigid = _rigid(pilot, kinds) if Pose in kinds and left.suggests([Pose]) else None
        return rigid if rigid and pilot.of(rigid.frame).misfit < left.misfit else smooth

    def _smooth(self, pilot: Pilot) -> Corrected | None:
        """A smooth phase for each shot, if that fits clearly better than a constant one."""
        frame, first = pilot.frame, self.first
        virtual = replace(frame, kspace=first.mixed(frame.kspace) / first.unit)
        fit = PhaseFit.of(virtual, self.maps, first.weighted_maps[0]).settled()
        while wider := fit.widened():
            fit = wider.settled()
        terms = fit.term(), fit.constant_term()
        smooth, constant = (pilot.of(term.applied(frame)) for term in terms)
        is_clear = min(constant.misfit, pilot.misfit) > CLEAR * smooth.misfit
        return Corrected(smooth.frame, terms[:1]) if is_clear else None


def _rigid(pilot: Pilot, kinds: Kinds) -> Corrected | None:
    frame = pilot.frame
    virtual = replace(frame, kspace=np.tensordot(pilot.mixing, frame.kspace, 1))
    fit = chosen(JointFit.of(virtual, pilot.maps[0]), [(k,) for k in kinds], frame.central_shot)
    if not isinstance(fit, JointFit):
        return None
    mended = applied(fit.terms, frame)
    if mended.movements:
        return Corrected(mended, fit.terms, fit, *fit.still(mended))
    (phases,) = fit.terms
    assert isinstance(phases, ShotPhase)
    terms = [phases.unshifted(frame, fit.power())]
    return Corrected(applied(terms, frame), terms, fit)

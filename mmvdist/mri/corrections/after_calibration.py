"""The corrections of a Cartesian slice that need the coils' sensitivities."""

from collections.abc import Sequence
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
from mmvdist.mri.corrections.phase_fit import SURE, PhaseFit
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.ghost import Ghost
from mmvdist.mri.terms.pose import Pose
from mmvdist.mri.terms.shot_phase import ShotPhase
from mmvdist.mri.terms.smooth_phase import SmoothPhase
from mmvdist.mri.terms.term import applied

CLEAR = 1.25  # smooth phases have many parameters, and must divide the misfit by this much
ALL = 5.0  # if they divide it by this much, they have left nothing for poses
MOST_SHOTS = 32  # with a pose or a smooth phase. Each costs as much as a whole scan, in every step

UNSURE = (
    "each shot has a smooth phase of its own, and too few lines for the coils to show it surely: "
    "use fewer shots or more coils"
)
NO_REFERENCE = (
    "each shot has a smooth phase of its own, which can be corrected only with maps from other "
    "data: give --maps, or a scan with separate reference lines"
)


@dataclass(frozen=True)
class AfterCalibration:
    first: Calibration  # of the frames as they were read
    maps: NDArray  # (coil, *grid): one set of its maps
    is_apart: bool  # whether those come from other data than the frames', and so have no ghosts
    may_change: bool  # whether the method can model an image that changes from shot to shot
    is_navigated: bool  # whether navigators have removed most of EPI's ghost

    def of(self, frame: Acquisition) -> Corrected:
        if frame.backwards is None:
            return self._of_lines(frame)
        ghost = ghost_fit.by_maps([frame], self.first, self.is_navigated)
        has_shots = len(frame.own_shots) > 1 and frame.overlapping is None
        if has_shots and self._pilot(ghost.applied(frame)).suggests([SmoothPhase]):
            # The shots' own phases have misled that fit. They cannot mislead one within each shot.
            ghost = ghost_fit.by_maps(frame.by_shot(), self.first, self.is_navigated)
            again = replace(self._of_lines(ghost.applied(frame)).frame, backwards=frame.backwards)
            ghost = Ghost(ghost.values + ghost_fit.by_maps([again], self.first, False).values)
        return Corrected(frame, [ghost]).then(self._of_lines(ghost.applied(frame)))

    def doubts(self, mended: Corrected) -> Sequence[str]:
        """Those of a frame whose own corrected samples have given the maps."""
        is_turned = [type(term) for term in mended.terms][-1:] == [ShotPhase]
        if not (is_turned and self._are_whole(mended.frame)):
            return []
        # Those maps have taken up most of what a smooth phase would explain.
        return [NO_REFERENCE] if self._smooth(self._pilot(mended.frame), JointFit.clear) else []

    def _pilot(self, frame: Acquisition) -> Pilot:
        return Pilot(frame, self.first.mixing[:COILS] / self.first.unit, self.maps[None, :COILS])

    def _are_whole(self, frame: Acquisition) -> bool:
        """Only shots that span k-space can show their poses, or their phases' shape."""
        central = bands.band(frame, *[(2 * FIRST_BAND,) * 2] * 2).own_shots
        return self.may_change and len(central) == len(frame.own_shots) <= MOST_SHOTS

    def _of_lines(self, frame: Acquisition) -> Corrected:
        has_lines, has_shots = frame.line_axis is not None, len(frame.own_shots) > 1
        is_alone = frame.overlapping is None
        if not (is_alone and (has_lines or has_shots)) or min(frame.shape) < FIRST_BAND:
            return Corrected(frame)
        pilot = self._pilot(frame)
        # The lines of a shot that moved stand out too, so the terms are tried first.
        if has_shots and (found := self._of_shots(pilot)):
            return found
        if not has_lines:
            return Corrected(frame)
        noise = self.first.noise / self.first.unit**2
        return Corrected(frame.without_lines(disturbed_lines(pilot, noise)))

    def _of_shots(self, pilot: Pilot) -> Corrected | None:
        """The better of a rigid and a smooth correction, if the data ask for either."""
        frame, are_whole = pilot.frame, self._are_whole(pilot.frame)
        kinds: Kinds = (ShotPhase, Pose) if are_whole and frame.field is None else (ShotPhase,)
        fit = self._smooth(pilot) if are_whole and self.is_apart else None
        if fit is None:
            return _rigid(pilot, kinds) if pilot.suggests(kinds) else None
        term = fit.term()
        smooth = Corrected(term.applied(frame), [term], doubts=[UNSURE] * (fit.scatter > SURE))
        if Pose not in kinds or pilot.misfit > ALL * pilot.of(smooth.frame).misfit:
            return smooth
        # Smooth phases explain a part of what poses do, so poses win unless they fit clearly worse.
        rigid = _rigid(pilot, kinds)
        return rigid if rigid and rigid.fit and rigid.fit.noise < CLEAR * fit.noise else smooth

    def _smooth(self, pilot: Pilot, clear: float = CLEAR) -> PhaseFit | None:
        """A smooth phase for each shot, if that fits clearly better than a constant one."""
        if not pilot.suggests([SmoothPhase]):
            return None
        frame, first = pilot.frame, self.first
        virtual = replace(frame, kspace=first.mixed(frame.kspace) / first.unit)
        fit = PhaseFit.of(virtual, self.maps, first.weighted_maps[0])
        terms = fit.term(), fit.constant_term()
        smooth, constant = (pilot.of(term.applied(frame)).misfit for term in terms)
        return fit if min(constant, pilot.misfit) > clear * smooth else None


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

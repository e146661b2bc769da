"""From the frames as they were read to frames that obey the model, and their calibration."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape
from mmvdist.messages import Gathered
from mmvdist.mri.calibration import field_of_view
from mmvdist.mri.calibration.coils import Calibration, calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.corrections import corrected, ghost_fit
from mmvdist.mri.corrections.after_calibration import AfterCalibration
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.corrections.field_choice import field_doubts
from mmvdist.mri.data.acquisition import Acquisition

UNCORRECTED = "the scan is EPI, and its ghost was left in: drop --correct none"


@dataclass(frozen=True)
class Findings:
    """What the samples showed before the fit."""

    spikes: int  # how many samples of all vectors were left out as such
    # These three are by vector, for this worker's own.
    lines_left_out: Mapping[int, int]
    corrections: Mapping[int, Sequence[str]]
    holes: Mapping[int, float]  # as in `Acquisition`
    pixel: tuple[float, ...]  # likewise
    doubts: Sequence[str]  # of the field map and the corrections
    on_reading: Sequence[str] = ()  # the corrections that the file's reader made

    def attributes(self, vectors: Sequence[int]) -> dict[str, int | Gathered]:
        """What these `vectors` add to the result's."""
        lines = sum(self.lines_left_out[vector] for vector in vectors)
        names = (*self.on_reading, *(name for one in vectors for name in self.corrections[one]))
        found: dict[str, int | Gathered] = {"spikes": self.spikes} if self.spikes else {}
        gathered = {"lines_left_out": Gathered(lines), "corrections": Gathered(names)}
        return found | {name: one for name, one in gathered.items() if one.share}


@dataclass(frozen=True)
class Prepared:
    frames: dict[int, Corrected]  # by the number of the vector
    calibration: Calibration
    transposed: bool  # whether their last two axes are swapped, so that FFTs run along the last
    findings: Findings


@dataclass(frozen=True)
class Preparation:
    """Every worker calibrates on all vectors, so that all arrive at the same maps."""

    read: Callable[[int], Acquisition]  # a vector that is not this worker's own
    vectors: int
    covariance: NDArray | None
    corrects: bool
    may_change: bool  # whether the method can model an image that changes from shot to shot
    is_navigated: bool  # whether navigators have removed most of EPI's ghost
    shared: "Prepared | None" = None  # another repetition, whose calibration serves for this one

    def of(self, own: Mapping[int, Acquisition]) -> Prepared:
        mended, spikes = {vector: self._first(frame) for vector, frame in own.items()}, []

        def every_frame() -> Iterator[Acquisition]:
            for vector in range(self.vectors):
                frame = (mended.get(vector) or self._first(self.read(vector))).frame
                spikes.append(int(np.count_nonzero(frame.pattern & ~frame.usable)))
                yield frame

        sources, covariance = for_calibration(every_frame()), self.covariance

        def change_all(change: Callable[[Acquisition], Acquisition]) -> list[Acquisition]:
            mended.update({v: replace(one, frame=change(one.frame)) for v, one in mended.items()})
            return list(map(change, sources))

        narrow, shape = sources[0].shape, _wider_shape(sources[0])
        if shape != narrow:
            sources = for_calibration(change_all(lambda one: field_of_view.widened(one, shape)))
            if covariance is not None:
                covariance = covariance * math.prod(narrow) / math.prod(shape)
        transposed = self.shared.transposed if self.shared else sources[0].has_lines_along_rows()
        if transposed:
            sources = change_all(Acquisition.transposed)
        calibration = self.shared.calibration if self.shared else calibrate(sources, covariance)
        if self.corrects and sources[0].trajectory is None:
            mended, calibration = self._on_grid(mended, sources, calibration)
        findings = Findings(
            sum(spikes),
            {vector: one.frame.lines_left_out for vector, one in mended.items()},
            {vector: one.names for vector, one in mended.items()},
            {vector: one.frame.hole() for vector, one in mended.items()},
            sources[0].pixel,
            self._doubts(mended, calibration),
        )
        return Prepared(mended, calibration, transposed, findings)

    def _doubts(self, own: Mapping[int, Corrected], calibration: Calibration) -> list[str]:
        """The field map is judged on one frame, for all that share its calibration."""
        doubts = [text for one in own.values() for text in one.doubts]
        if self.shared:
            return [*self.shared.findings.doubts, *doubts]
        return [*field_doubts(own[0].frame, calibration), *doubts] if 0 in own else doubts

    def _is_apart(self, frame: Acquisition) -> bool:
        """Whether the maps will come from other samples than the frame's own."""
        if self.shared or frame.maps is not None:
            return True
        return frame.reference is not None and frame.centre is not frame.own_centre

    def _first(self, frame: Acquisition) -> Corrected:
        """The frame with the corrections that come before the calibration."""
        if not self.corrects:
            has_ghost = frame.backwards is not None and not self.is_navigated
            return Corrected(frame, doubts=[UNCORRECTED] * has_ghost)
        frame = ghost_fit.with_sound_reference(frame, self.is_navigated)
        can_wait = frame.backwards is None or self._is_apart(frame)
        first = Corrected(frame) if can_wait else self._without_ghost(frame)
        return first.then(corrected.before_calibration(first.frame))

    def _without_ghost(self, frame: Acquisition) -> Corrected:
        """By the fit that needs no maps."""
        if frame.backwards is None:
            return Corrected(frame)
        axis = frame.line_axis or -1
        ghost = ghost_fit.by_rank(frame.kspace, frame.backwards, axis, self.is_navigated)
        return Corrected(ghost.applied(frame), [ghost])

    def _on_grid(
        self, own: Mapping[int, Corrected], sources: list[Acquisition], first: Calibration
    ) -> tuple[dict[int, Corrected], Calibration]:
        """The frames corrected, and a calibration from the corrected `sources`."""
        if first.maps is None or first.maps.ndim != 4 or len(first.mixing) < 2:
            # Only the maps of several coils show a line's other faults.
            return {v: one.then(self._without_ghost(one.frame)) for v, one in own.items()}, first
        is_apart = self._is_apart(sources[0])

        def under(calibration: Calibration, frames: list[Acquisition]) -> AfterCalibration:
            maps = np.asarray(calibration.maps_for(*([] if is_apart else frames)))[0]
            return AfterCalibration(calibration, maps, is_apart, self.may_change, self.is_navigated)

        frames = {one.vector: one for one in [*(each.frame for each in own.values()), *sources]}
        how = under(first, sources)
        mended = {vector: how.of(one) for vector, one in frames.items()}
        used, calibration = [mended[one.vector] for one in sources], first
        have_changed = any(one.frame is not old for one, old in zip(used, sources, strict=True))
        if have_changed and not is_apart:
            stills = for_calibration(one.still or one.frame for one in used)
            calibration = calibrate(stills, self.covariance)
            if calibration.maps is not None:
                how = under(calibration, stills)
                mended |= {v: replace(mended[v], doubts=how.doubts(mended[v])) for v in own}
        return {vector: one.then(mended[vector]) for vector, one in own.items()}, calibration


def _wider_shape(frame: Acquisition) -> Shape:
    """The shape that holds the object. Maps that were given fix it, and so does a grid."""
    if frame.trajectory is None or frame.maps is not None:
        return frame.shape
    return field_of_view.widened_shape(frame)

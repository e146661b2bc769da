"""From the frames as they were read to frames that obey the model, and their calibration."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape
from mmvdist.mri.calibration import field_of_view
from mmvdist.mri.calibration.coils import Calibration, calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.corrections import corrected
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.data.acquisition import Acquisition


@dataclass(frozen=True)
class Findings:
    """What the samples showed before the fit."""

    spikes: int  # how many samples of all vectors were left out as such
    lines_left_out: int
    corrections: Sequence[str]
    holes: Mapping[int, float]  # for each vector, as in `Acquisition`
    pixel: tuple[float, ...]  # likewise

    def attributes(self) -> dict[str, int | str]:
        found: dict[str, int | str] = {
            "spikes": self.spikes,
            "lines_left_out": self.lines_left_out,
            "corrections": ", ".join(dict.fromkeys(self.corrections)),
        }
        return {name: value for name, value in found.items() if value}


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
    may_move: bool  # whether the method can model an object that moves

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
        if transposed := sources[0].has_lines_along_rows():
            sources = change_all(Acquisition.transposed)
        calibration = calibrate(sources, covariance)
        if self.corrects and sources[0].trajectory is None:
            mended, calibration = self._on_grid(mended, sources, calibration)
        findings = Findings(
            sum(spikes),
            sum(one.frame.lines_left_out for one in mended.values()),
            [name for one in mended.values() for name in one.names],
            {vector: one.frame.hole() for vector, one in mended.items()},
            sources[0].pixel,
        )
        return Prepared(mended, calibration, transposed, findings)

    def _first(self, frame: Acquisition) -> Corrected:
        return corrected.before_calibration(frame) if self.corrects else Corrected(frame)

    def _on_grid(
        self, own: Mapping[int, Corrected], sources: list[Acquisition], first: Calibration
    ) -> tuple[dict[int, Corrected], Calibration]:
        """The frames corrected, and a calibration from the corrected `sources`."""
        maps = first.maps_for(*sources)
        if maps is None or maps.ndim != 4 or maps.shape[1] < 2:  # only coils show a line's faults
            return dict(own), first
        frames = {one.vector: one for one in [*(each.frame for each in own.values()), *sources]}
        mended = {
            v: corrected.on_grid(one, first, maps[0], self.may_move) for v, one in frames.items()
        }
        used, calibration = [mended[one.vector] for one in sources], first
        if any(one.frame is not source for one, source in zip(used, sources, strict=True)):
            stills = for_calibration(one.still or one.frame for one in used)
            calibration = calibrate(stills, self.covariance)
        return {vector: mended[vector] for vector in own}, calibration


def _wider_shape(frame: Acquisition) -> Shape:
    """The shape that holds the object. Maps that were given fix it, and so does a grid."""
    if frame.trajectory is None or frame.maps is not None:
        return frame.shape
    return field_of_view.widened_shape(frame)

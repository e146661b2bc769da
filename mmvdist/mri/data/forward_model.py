"""The forward model that some frames describe."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri import coverage
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.physics.by_coil import EncodingByCoil
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.moving import MovingEncoding
from mmvdist.mri.physics.off_resonance import time_segments
from mmvdist.mri.physics.sampling import OffGrid, OnGrid, Sampling
from mmvdist.mri.physics.segments import SegmentedEncoding, Segments


def encoding(
    frames: Sequence[Acquisition],
    maps: NDArray | None,
    shading: Sequence[NDArray | float] | None = None,
    others: int = 0,
) -> Encoding:
    """The forward model of these frames. The classes of `Encoding` explain the last two."""
    samplings, segments = _samplings(frames), list(map(_segments, frames))
    if any(movements := [one.movements for one in frames]):
        shading = shading or [1.0] * len(frames)
        return MovingEncoding(
            samplings, maps, segments=segments, movements=movements, shading=shading
        )
    if any(segments):
        return SegmentedEncoding(samplings, maps, others, segments=segments)
    if maps is not None and not samplings[0].is_on_grid and len(samplings[0].shape) == 3:
        return EncodingByCoil(samplings, maps)
    return Encoding(samplings, maps, others)


def _samplings(frames: Sequence[Acquisition]) -> Sequence[Sampling]:
    """What each coil measures of its image, in each of the frames."""
    if frames[0].trajectory is None:
        padding = coverage.padding(np.any([one.pattern for one in frames], 0))
        varying = {axis for one in frames for axis in one.varying_axes}
        patterns, shots = [one.usable for one in frames], [one.shots for one in frames]
        return OnGrid.of(patterns, padding, shots, varying)
    return [
        OffGrid(one.shape, np.asarray(one.trajectory), one.sample_weights, one.shots)
        for one in frames
    ]


def _segments(frame: Acquisition) -> Segments | None:
    """Those of the shots' own phases and of the field, or None if the frame has neither."""
    effects = []
    if frame.shot_phases is not None:
        own = frame.own_shots
        weights = np.equal.outer(own, np.asarray(frame.shots)).astype(np.float32)
        effects.append(Segments(weights, np.exp(1j * frame.shot_phases[own].astype(np.float32))))
    if frame.field is not None:
        effects.append(time_segments(frame.field, np.asarray(frame.times)))
    return reduce(Segments.times, effects) if effects else None

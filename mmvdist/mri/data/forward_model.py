"""The forward model that some frames describe."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri import coverage
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.moving import MovingEncoding
from mmvdist.mri.physics.sampling import OffGrid, OnGrid, Sampling


def encoding(
    frames: Sequence[Acquisition],
    maps: NDArray | None,
    shading: Sequence[NDArray | float] | None = None,
) -> Encoding:
    """The forward model of these frames. `MovingEncoding` explains the `shading`."""
    movements = [one.movements for one in frames]
    if not any(movements):
        return Encoding(_samplings(frames), maps)
    shading = shading or [1.0] * len(frames)
    return MovingEncoding(_samplings(frames), maps, movements=movements, shading=shading)


def _samplings(frames: Sequence[Acquisition]) -> Sequence[Sampling]:
    """What each coil measures of its image, in each of the frames."""
    if frames[0].trajectory is None:
        padding = coverage.padding(np.any([one.pattern for one in frames], 0))
        return OnGrid.of([one.usable for one in frames], padding, [one.shots for one in frames])
    return [
        OffGrid(one.shape, np.asarray(one.trajectory), one.sample_weights, one.shots)
        for one in frames
    ]

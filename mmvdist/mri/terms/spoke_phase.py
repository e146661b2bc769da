"""A phase that follows a spoke's direction u, as b · u. Eddy currents cause it.

Source: Moussavi, Untenberger, Uecker and Frahm (2014), Magn. Reson. Med. 71.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Measure, Term


class SpokePhase(Term):
    """The parameters are b, in radians."""

    name, std = "spoke phase", 1.0

    @classmethod
    def parameters(cls, frame: Acquisition) -> int:
        return len(frame.shape)

    def applied(self, frame: Acquisition) -> Acquisition:
        phases = _directions(frame) @ self.values[0].astype(np.float32)
        return replace(frame, kspace=frame.kspace * np.exp(-1j * phases))

    @classmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        turned = 1j * measure(stack)
        return [turned * along for along in np.moveaxis(_directions(frame), -1, 0)]

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        axes = "zyx"[-self.values.size :]
        return {f"spoke_phase_{a}": value for a, value in zip(axes, self.values[0], strict=True)}


def _directions(frame: Acquisition) -> NDArray:
    steps = frame.steps / np.asarray(frame.pixel or 1, np.float32)
    return ratio(steps, np.linalg.norm(steps, axis=-1, keepdims=True))

"""The ghost of EPI. Lines that are read backwards come late, and have another phase.

After a DFT along the readout that is a phase which grows linearly with the column.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask
from mmvdist.io.raw.epi.navigators import without_ramp
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Correction


class Ghost(Correction):
    """The parameters are the phase in the image's middle, and its slope in radians per pixel."""

    name = "ghost"

    def applied(self, frame: Acquisition) -> Acquisition:
        kspace = self.removed(frame.kspace, np.asarray(frame.backwards), frame.line_axis or -1)
        return replace(frame, kspace=kspace * frame.usable, backwards=None)

    def removed(self, kspace: NDArray, backwards: Mask, line_axis: int) -> NDArray:
        """`kspace` (..., *grid) with its `backwards` lines like the others."""
        kspace, lines = np.moveaxis(kspace.copy(), line_axis, -1), backwards.any(line_axis)
        kspace[..., lines, :] = without_ramp(kspace[..., lines, :], *self.values[0])
        return np.moveaxis(kspace, -1, line_axis)

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        phase, slope = self.values[0]
        return {"ghost_phase": np.angle(np.exp(1j * phase)), "ghost_slope": slope}

"""Some frames of a scan, calibrated and in memory: their data and their forward model."""

from dataclasses import dataclass

from numpy.typing import NDArray

from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.term import Model, links


@dataclass
class Frames:
    """One image, or a window of a series. All frames have the same maps."""

    index: NDArray  # which of the problem's vectors these are
    model: Model
    y: NDArray  # (vector, coil, *sampled) in the virtual coils, whose noise is white
    real_coils: NDArray  # the same data in the scanner's own coils
    noise_variance: float  # an upper guess at that of one real component of `y`
    calibration: Calibration

    @property
    def encoding(self) -> Encoding:
        return links(self.model)[0]

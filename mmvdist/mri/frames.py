"""Some frames of a scan, calibrated and in memory: their data and their forward model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from numpy.typing import NDArray

from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.corrections.errors import image_errors
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.uncertainty.neighbours import Neighbours


@dataclass
class Frames:
    """One image, or a window of a series. All frames have the same maps."""

    index: NDArray  # which of the problem's vectors these are
    model: Encoding
    y: NDArray  # (vector, coil, *sampled) in the virtual coils, whose noise is white
    real_coils: NDArray  # the same data in the scanner's own coils
    noise_variance: float  # an upper guess at that of one real component of `y`
    calibration: Calibration
    corrections: Mapping[int, Corrected]  # of the frames that have any, by their place here
    neighbours: Neighbours | None  # if they are one plane of a volume

    @cached_property
    def term_errors(self) -> dict[int, NDArray]:
        """By place, draws (draw, stack, *grid) of what the terms' own errors do to the images."""
        return {
            place: image_errors(one, self.model, place, self.y[place], int(self.index[place]))
            for place, one in self.corrections.items()
            if one.fit
        }

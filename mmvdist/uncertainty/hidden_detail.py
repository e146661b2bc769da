"""Error bars for the detail that a forward operator hides, as a blur hides the finest.

No measurement shows the error in such a ring of frequencies, so cross-validation cannot widen it.
The prior is too sure there as well, since it was learned from an image that lacks this detail. So
the draws get a fixed allowance in these rings.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.operators.base import Shape
from mmvdist.protocol import Sum
from mmvdist.uncertainty import rings

# A ring is half hidden if the data give this share of its posterior precision.
HALF_HIDDEN = 0.05
# The factor on the draws in a hidden ring. Blurred photographs need from 1 to 7, and most 2 to 3.
ALLOWANCE = 2.5


class Hidden(NamedTuple):
    """How far each ring is hidden, from 0 to 1, as a sum over images."""

    total: Sum[Any]
    images: Sum[int]

    @classmethod
    def of(cls, back_projected_noise: NDArray, deviation: NDArray) -> "Hidden":
        """From Fᴴ noise / σ² and a draw of x − mean, both as real images (image, *shape)."""
        share_of_data = _mean_power(back_projected_noise) * _mean_power(deviation)
        return cls(len(deviation) / (1 + (share_of_data / HALF_HIDDEN) ** 2), len(deviation))

    def allowed_for(self, factors: NDArray) -> NDArray:
        """The `factors` on the draws, raised towards the allowance as far as a ring is hidden."""
        return factors + self.total / self.images * np.maximum(ALLOWANCE - factors, 0)

    def warnings(self, shape: Shape) -> tuple[str, ...]:
        if np.average(self.total / self.images, weights=rings.sizes(shape)) <= 0.5:
            return ()
        return (
            "the forward operator hides most of the image's frequencies, so the error bars rest "
            "on an allowance that the data cannot check: they may be too narrow at sharp edges "
            "and in fine texture",
        )


def _mean_power(images: NDArray) -> NDArray:
    """The power of one frequency in each ring. A small image leaves its first rings empty."""
    counts = len(images) * rings.sizes(images.shape[1:])
    return np.divide(rings.power(images), counts, out=np.zeros(rings.RINGS), where=counts > 0)

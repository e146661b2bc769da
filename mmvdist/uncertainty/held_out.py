"""Cross-validation, which calibrates a run's error bars on its own data.

A learned prior is too sure of itself: it was fitted to the very data, and it knows nothing of
faults in the forward operator, such as errors in a scan's sensitivities. So once a method has
converged, a stage leaves out one fold of the measurements, learns the prior again without them, and
predicts them. Its misses are set against those that its posterior expects. Both are taken back to
the image and summed in rings of frequencies, since coarse errors are underrated far more than fine
ones. The root of their ratio then multiplies the draws behind the error bars.

The ratio has the noise above and below, so it stays near 1 where the noise hides the error.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Shape, along_axis, as_parts, from_parts
from mmvdist.reductions import Sum
from mmvdist.uncertainty import rings

FOLDS = 5  # into which the measurements are divided
# The strongest lines of a scan always stay, as no method could predict them. Of single
# measurements, at most the square of this number stays.
CORE = 3
# No measurement shows the error in a ring that the forward operator hides, as a blur hides the
# finest. The prior is too sure there as well, since it was learned from an image that lacks this
# detail. So the draws get a fixed factor. It is typical of blurred photographs, and no bound.
ALLOWANCE = 2.0
HALF_HIDDEN = 0.05  # a ring is half hidden if the data give this share of its posterior precision
# Texture that is fainter than the noise passes for noise, in held-out data too, and the posterior
# takes such a region for flat. So this share of the draws' variance is spread over all pixels.
FAINT_TEXTURE = 0.25


class Caution(NamedTuple):
    """How the factors on the draws are raised, for what the misses cannot show."""

    below: NDArray | float = 1.0  # by ring: multiplies a factor below 1, up to 1
    power: float = 1.0  # of a factor above 1


NO_CAUTION = Caution()


class Misses(NamedTuple):
    """Sums for each ring, over the folds so far."""

    found: Sum[NDArray]  # the squares of the misses
    expected: Sum[NDArray]
    hidden: Sum[NDArray] = np.zeros(rings.RINGS)  # how far it is hidden, from 0 to 1 in each image
    images: Sum[int] = 0  # over which `hidden` is summed

    def widening(
        self, least: float, strength: float = 1.0, caution: Caution = NO_CAUTION
    ) -> NDArray:
        """The factor on the draws in each ring.

        It is at least `least`, before `strength` multiplies it as far as the ring is hidden.
        """
        ones = np.ones(rings.RINGS)
        ratios = np.divide(self.found, self.expected, out=ones, where=self.expected > 0)
        factors = np.sqrt(ratios)
        factors = np.maximum(factors**caution.power, (caution.below * factors).clip(least, 1))
        if_hidden = strength * np.maximum(factors, ALLOWANCE)
        return factors + self.hidden / max(self.images, 1) * (if_hidden - factors)

    def warnings(self, shape: Shape) -> tuple[str, ...]:
        """What the user should know of the widening."""
        if np.average(self.hidden, weights=rings.sizes(shape)) <= self.images / 2:
            return ()
        return (
            "the forward operator hides most of the image's frequencies, so the error bars rest "
            "on an allowance that the data cannot check: they may be too narrow at sharp edges "
            "and in fine texture",
        )


def simulated_noise(y: Array, variances: Array, vectors: Array, fold: int) -> NDArray:
    """Noise like that of the data `y`, from random numbers of this fold and these `vectors`."""
    shape = (2 if np.iscomplexobj(y) else 1, *y.shape[1:])
    randoms = [np.random.default_rng((vector, fold)) for vector in np.asarray(vectors).tolist()]
    parts = np.stack([random.standard_normal(shape, np.float32) for random in randoms])
    white = from_parts(parts, 1)
    return np.asarray(white * along_axis(np.sqrt(variances), 0, y.ndim), y.dtype)


def with_faint_texture(deviations: NDArray) -> NDArray:
    """The `deviations` (image, ...) of one draw, with a share of each one's power made white.

    The white part takes its signs from the draw's own values, shuffled.
    """
    parts = np.reshape(as_parts(deviations, 1), (len(deviations), -1))
    signs = np.sign(np.random.default_rng(0).permuted(parts, axis=1))
    white = signs * np.sqrt(np.mean(parts**2, 1, keepdims=True))
    mixed = (1 - FAINT_TEXTURE) ** 0.5 * parts + FAINT_TEXTURE**0.5 * white
    return from_parts(mixed.reshape(len(mixed), -1, *deviations.shape[1:]), 1)


def hidden_shares(back_projected_noise: NDArray, deviation: NDArray) -> NDArray:
    """`Misses.hidden`, from Fᴴ noise / σ² and a draw of x − mean as real images (image, *shape)."""
    counts = len(deviation) * rings.sizes(deviation.shape[1:])
    squared_counts = np.where(counts > 0, counts**2, np.inf)  # a small image has empty rings
    share_of_data = rings.power(back_projected_noise) * rings.power(deviation) / squared_counts
    return len(deviation) / (1 + (share_of_data / HALF_HIDDEN) ** 2)

"""The framelet of flat images (image, pixel), and the weights that are learned from it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import framelet, pooling, threads
from mmvdist.operators.framelet import BANDS, ISOTROPY_GUARD, SHARES
from mmvdist.priors.image import GAIN, REAL_IMAG_MIX, SMOOTHING

NO_IMAGES = np.empty((0, 0), np.float32)
TINY = np.finfo(np.float32).tiny
BAND_SHARES = SHARES.astype(np.float32)


class Frame(NamedTuple):
    """`operators.framelet.Framelet`. Its coefficients are (band, image, pixel)."""

    normal: NDArray  # (2, pixel)
    width: int

    def forward(self, images: NDArray) -> NDArray:
        bands = np.empty((BANDS, *images.shape), np.float32)
        framelet.apply(self._padded(images), bands, NO_IMAGES, self.normal, 1, self.width, 1)
        return bands

    def adjoint(self, bands: NDArray) -> NDArray:
        return self._synthesised(NO_IMAGES, bands)

    def gram(self, images: NDArray, weights: NDArray) -> NDArray:
        return self._synthesised(self._padded(images), weights)

    def _padded(self, images: NDArray) -> NDArray:
        margin = self.width + 1
        return np.concatenate([images[:, -margin:], images, images[:, :margin]], 1)

    def _synthesised(self, padded: NDArray, bands: NDArray) -> NDArray:
        (_, count, size), margin = bands.shape, self.width + 1
        total = np.zeros((count, size + 2 * margin), np.float32)
        framelet.apply(padded, bands, total, self.normal, 1, self.width, 1)
        images = total[:, margin:-margin].copy()
        images[:, -margin:] += total[:, :margin]
        images[:, :margin] += total[:, -margin:]
        return images


def blur(images: NDArray, width: int, *steps: int) -> NDArray:
    """`operators.framelet.blur` of (..., pixel), for each of the `steps` in turn."""
    flat = np.ascontiguousarray(images).reshape(-1, images.shape[-1])
    out = np.empty_like(flat)
    pooling.blur(flat, width, np.array(steps), out)
    return out.reshape(images.shape)


def diagonal(weights: NDArray, width: int) -> NDArray:
    """As `Framelet.diagonal`."""
    return blur(np.tensordot(BAND_SHARES, weights, 1), width, 1)


def gradient_products(images: NDArray, width: int) -> NDArray:
    """As in `operators.framelet`, summed over the images."""
    unturned = np.zeros((2, images.shape[1]), np.float32)
    unturned[0] = 1
    bands = Frame(unturned, width).forward(images)
    right, down = bands[1], bands[3]
    pairs = (right, right), (right, down), (down, down)
    return np.stack([np.einsum("ip,ip->p", one, other) for one, other in pairs])


class Edges(NamedTuple):
    """The directions of an image's edges: `normal_of` and `blur_along` of `operators.framelet`."""

    frame: Frame
    shares: NDArray  # (5, pixel), as in `pooling.blur_along`

    @classmethod
    def of(cls, gradients: NDArray, width: int) -> "Edges":
        tensor = blur(gradients, width, 1, 2)
        xx, xy, yy = tensor / (tensor[0] + tensor[2] + TINY)
        # A neighbour's weight is the fourth power of how well its direction follows the edge.
        along = np.stack([np.ones_like(xx), 1 - xx, 1 - yy, *[1 - (xx + yy) / 2] * 2])
        along[3] -= xy
        along[4] += xy
        np.square(np.square(along, along), along)
        along /= 2 * along.sum(0) - 1
        return cls(Frame(_normal(xx, xy, yy), width), along)

    def weights(self, energy: NDArray, variance: NDArray, vectors: int, floor: float) -> NDArray:
        """`priors.image.learn_weights` for a nearly real image.

        Arrays are (band, image, pixel), where images are pairs of a real and an imaginary part.
        """
        width, weights = self.frame.width, np.empty_like(energy)

        def learn(band: int) -> None:
            pooling.blur_along(energy[band], width, self.shares, SMOOTHING, weights[band])
            share = SHARES[band]
            gain, least = np.float32(GAIN * vectors * share), np.float32(floor * share)
            spread = blur(variance[band], width, 1, 2, 2)
            pooling.precisions(weights[band], spread, np.float32(REAL_IMAG_MIX), gain, least)

        threads.each(learn, range(BANDS))
        return weights


def _normal(xx: NDArray, xy: NDArray, yy: NDArray) -> NDArray:
    """As `operators.framelet.normal_of`, for a structure tensor of unit trace."""
    gap, twice = xx - yy, 2 * xy
    large = abs(gap) + np.sqrt(gap**2 + twice**2) + ISOTROPY_GUARD
    length = np.sqrt(large**2 + twice**2)
    # Where xx < yy the formula is (|2 xy|, ±large). Products choose faster than `numpy.where`.
    is_wide, is_tall = (gap >= 0).astype(np.float32), (gap < 0).astype(np.float32)
    cos = is_wide * large + is_tall * abs(twice)
    sin = is_wide * twice + is_tall * np.copysign(large, twice)
    return np.stack([cos, sin]) / length

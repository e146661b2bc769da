"""Derivatives across and along an image's edges, with a weight for each.

The frame is the linear B-spline framelet (Ron and Shen, 1997): nine 3 × 3 filters, which are turned
at each pixel as in Freeman and Adelson (1991). Band 3 i + j has order j across the edge and order i
along it. Images are flat, as `backends` describes, and unknowns are (vector, part, stack, pixel).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist import backends
from mmvdist.arrays import Array, LinearMap, Shape, namespace, ratio

BANDS = 9
# Each band's share of the energy of white noise. They add up to 1.
SHARES = (np.kron(backends.TAPS, backends.TAPS) ** 2).sum(1).astype(np.float32)
ISOTROPY_GUARD = 1e-10  # keeps the normal defined where the image has no direction


def analyse(images: Array, normal: Array, width: int) -> Array:
    """The bands (band, image, pixel). `normal` (2, pixel) points across the edges."""
    return backends.of(images).analyse(_padded(images, width), normal, 1, width, 1)


def _padded(images: Array, width: int) -> Array:
    return namespace(images).pad(images, [(0, 0), (width + 1, width + 1)], "wrap")


def _folded(padded: Array, width: int) -> Array:
    """The transpose of `_padded`."""
    margin, backend = width + 1, backends.of(padded)
    ends = namespace(padded).concatenate([padded[:, :margin], padded[:, -margin:]], 1)
    places = np.arange(-margin, margin) % (padded.shape[1] - 2 * margin)
    return backend.scatter_add(ends, places.astype(np.uint32), padded[:, margin:-margin].copy())


def gradient_products(images: Array, width: int) -> Array:
    """(∂x², ∂x ∂y, ∂y²) at each pixel, summed over the images."""
    xp = namespace(images)
    unturned = xp.stack([xp.ones_like(images[0]), xp.zeros_like(images[0])])
    right, down = analyse(images, unturned, width)[1:4:2]
    pairs = (right, right), (right, down), (down, down)
    return xp.stack([xp.einsum("ip,ip->p", one, other) for one, other in pairs])


def diagonal(weights: Array, width: int) -> Array:
    """Roughly that of Rᵀ diag(weights) R, for weights of (band, image, pixel)."""
    return backends.of(weights).blur(namespace(weights).tensordot(SHARES, weights, 1), width, (1,))


class Edges(NamedTuple):
    """The directions of an image's edges."""

    normal: Array  # (2, pixel): the cosine and sine of the direction in which it changes most
    neighbours: Array  # (5, pixel): the shares of `blur_along`, which follow the edge
    width: int

    @classmethod
    def of(cls, gradients: Array, width: int) -> "Edges":
        """From `gradient_products`, whose local mean is the structure tensor."""
        xp, tensor = namespace(gradients), backends.of(gradients).blur(gradients, width, (1, 2))
        xx, xy, yy = tensor / (tensor[0] + tensor[2] + xp.finfo(tensor.dtype).tiny)
        # A neighbour's weight is the fourth power of how well its direction follows the edge.
        diagonally = 1 - (xx + yy) / 2
        along = xp.stack([xp.ones_like(xx), 1 - xx, 1 - yy, diagonally - xy, diagonally + xy])
        along = (along**2) ** 2
        # The tensor's first eigenvector, by whichever of two formulas does not cancel.
        gap, twice = xx - yy, 2 * xy
        large = abs(gap) + xp.sqrt(gap**2 + twice**2) + ISOTROPY_GUARD
        is_wide, is_tall = gap >= 0, gap < 0  # products choose faster than `numpy.where`
        cos = is_wide * large + is_tall * abs(twice)
        sin = is_wide * twice + is_tall * xp.copysign(large, twice)
        normal = xp.stack([cos, sin]) / xp.sqrt(large**2 + twice**2)
        return cls(normal, along / (2 * along.sum(0) - 1), width)


@dataclass(frozen=True)
class ImageFrame:
    """The framelet of each vector's own images, with a weight for each coefficient.

    As every frame R does, it gives its weights and rows as a tuple of arrays with the bands on
    their second axis.
    """

    shape: Shape  # of the grid
    normals: Array  # (vector, 2, pixel)
    own_weights: Array  # (vector, band, image, pixel)
    phases: Array | None = None  # (vector, part, pixel): what is taken out of each image first

    @property
    def weights(self) -> tuple[Array, ...]:
        return (self.own_weights,)

    def with_weights(self, weights: tuple[Array, ...]) -> "ImageFrame":
        return replace(self, own_weights=weights[0])

    def _dephased(self, x: Array, phase: Array | None, back: bool = False) -> Array:
        """One vector's images without their phase, or with it put `back`."""
        images = x.reshape(self.own_weights.shape[2:])
        return images if phase is None else backends.of(x).multiply(phase, images, not back)

    def coefficients(self, x: Array) -> tuple[Array, ...]:
        """R x."""

        def of_vector(x: Array, normal: Array, phase: Array | None) -> Array:
            return analyse(self._dephased(x, phase), normal, self.shape[-1])

        return (backends.of(x).each(of_vector, x, self.normals, self.phases),)

    def gram(self, x: Array) -> Array:
        """Rᵀ diag(weights) R x."""
        backend, width = backends.of(x), self.shape[-1]

        def of_vector(x: Array, weights: Array, normal: Array, phase: Array | None) -> Array:
            padded = _padded(self._dephased(x, phase), width)
            weighed = _folded(backend.weigh(padded, weights, normal, 1, width, 1), width)
            return self._dephased(weighed, phase, back=True).reshape(x.shape)

        return backend.each(of_vector, x, self.own_weights, self.normals, self.phases)

    def noise(self, white: tuple[Array, ...]) -> Array:
        """Rᵀ diag(√weights) `white`, whose covariance is the prior's precision. It is flat."""
        backend, width = backends.of(self.own_weights), self.shape[-1]

        def of_vector(white: Array, weights: Array, normal: Array, phase: Array | None) -> Array:
            padded = backend.synthesise(weights**0.5 * white, normal, 1, width, 1)
            return self._dephased(_folded(padded, width), phase, back=True)

        return backend.each(of_vector, white[0], self.own_weights, self.normals, self.phases)

    def diagonals(self) -> tuple[Array, ...]:
        """Roughly those of `gram`'s terms, as (vector, image, pixel)."""
        backend = backends.of(self.own_weights)
        return (backend.each(lambda own: diagonal(own, self.shape[-1]), self.own_weights),)

    def preconditioner(
        self, diagonals: tuple[Array, ...], data_diagonal: Array, data_spectra: Array
    ) -> LinearMap:
        """Jacobi's scaling, around the circulant that the scaled matrix averages to.

        `diagonals` are the whole prior's, of which this frame may be only the finest scale.
        """
        xp, count = namespace(data_diagonal), len(data_diagonal)
        inverse = ratio(1, data_diagonal + diagonals[0].reshape(data_diagonal.shape))
        flat = inverse.reshape(count, -1, 1)
        bands = self.own_weights.reshape(count, BANDS, -1) @ flat / flat.shape[1]
        rows, columns = (_tap_powers(size).astype(flat.dtype) for size in self.shape[-2:])
        prior = rows.T @ bands.reshape(count, *[1] * (len(self.shape) - 2), 3, 3) @ columns
        middle = backends.of(flat).circulant(1 / (data_spectra * flat.mean() + prior), self.shape)
        side = xp.sqrt(inverse)
        return lambda residual: side * middle(side * residual)


def _tap_powers(size: int) -> NDArray:
    """The power response (3, size) of the three filters along one axis, in `fft` order."""
    return abs(fft.fft(backends.TAPS, max(size, 3))[:, :size]) ** 2

"""Derivatives across and along an image's edges: the frame in which images are sparse."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.operators.base import LinearMap, Operator, Shape

# The linear B-spline framelet: a mean, a first and a second difference, which form a tight frame.
TAPS = np.array([[1, 2, 1], [-math.sqrt(2), 0, math.sqrt(2)], [1, -2, 1]]) / 4
FILTERS = np.kron(TAPS, TAPS)  # band 3 i + j has order i down the rows and j along them
BANDS = len(FILTERS)
SHARES = (FILTERS**2).sum(1)  # each band's share of the energy of white noise; they add up to 1
ISOTROPY_GUARD = 1e-10  # keeps the normal defined where the structure tensor has no direction


class Framelet(Operator, kind="framelet"):
    """Nine 3 × 3 filters over the last two axes, turned at each pixel by an angle of its own.

    They are the linear B-spline framelet (Ron and Shen, 1997), steered as in Freeman and Adelson
    (1991). x has `shape`, which ends in `grid`, and the output is (band, *shape).

    Band 3 i + j has order j across the edge and order i along it. An image is taken as one long
    periodic row, in which every neighbour is a fixed offset away: that is several times faster
    under XLA than shifts in two dimensions.
    """

    normal: Any  # (2, *grid): the cosine and sine of the direction across the edge

    def __init__(self, shape: Shape, grid: Shape):
        self.in_shape, self.out_shape, self.is_complex = shape, (BANDS, *shape), False
        self.normal = np.stack([np.ones(grid, np.float32), np.zeros(grid, np.float32)])

    def turned(self, normal: Array) -> "Framelet":
        """This frame, steered by `normal`."""
        return eqx.tree_at(lambda frame: frame.normal, self, normal)

    def forward(self, x: Array) -> Array:
        bands = _turn(_analyse(halo(x), x.shape[-1]), *flat(self.normal))
        return jnp.stack(bands).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        bands = _turn_back(list(halo(y)), *halo(self.normal))
        return _synthesise(bands, y.shape[-1]).reshape(self.in_shape)

    def weighted_gram(self, weights: Array) -> LinearMap:
        normal, width = halo(self.normal), self.in_shape[-1]
        weights = halo(jnp.broadcast_to(weights, self.out_shape))

        def apply(x: Array) -> Array:
            bands = _turn(_analyse(halo(x, 2), width), *normal)
            bands = _turn_back([w * band for w, band in zip(weights, bands, strict=True)], *normal)
            # XLA would fuse the two halves, and so compute every band nine times over. It does
            # not fuse across a branch, and cannot know that this one is always taken.
            return jax.lax.cond(normal[0].ravel()[0] < 2, synthesise, lambda _: x, bands)

        def synthesise(bands: list[Array]) -> Array:
            return _synthesise(bands, width).reshape(self.in_shape)

        return apply

    def diagonal(self, weights: Array) -> Array:
        return blur(_weighted_sum(SHARES, list(jnp.broadcast_to(weights, self.out_shape))))

    def band_spectrum(self, weights: Array) -> Array:
        """The eigenvalues of the weighted Gram, for one weight a band and no turning."""
        rows, columns = map(tap_powers, self.in_shape[-2:])
        return jnp.asarray(rows.T) @ weights.reshape(3, 3) @ jnp.asarray(columns)

    def leverage(self) -> np.ndarray:
        return SHARES.reshape(BANDS, *[1] * len(self.in_shape))


def tap_powers(size: int) -> np.ndarray:
    """The power response (3, size) of each row of `TAPS`, in `fft` order."""
    return abs(np.fft.fft(TAPS, max(size, 3))[:, :size]) ** 2


def flat(images: Array) -> Array:
    return jnp.reshape(images, (*images.shape[:-2], -1))


def halo(images: Array, reach: int = 1) -> Array:
    """Flat images, continued periodically by `reach` rows and pixels at both ends."""
    row, extra = flat(images), reach * (images.shape[-1] + 1)
    if extra > row.shape[-1]:
        return jnp.pad(row, [(0, 0)] * (row.ndim - 1) + [(extra, extra)], "wrap")
    return jnp.concatenate([row[..., -extra:], row, row[..., :extra]], -1)


def _shifted(values: Array, step: int) -> list[Array]:
    """The three views of padded `values` that the taps of a filter see, `step` entries apart."""
    length = values.shape[-1] - 2 * step
    return [values[..., start : start + length] for start in (0, step, 2 * step)]


def _weighted_sum(taps: np.ndarray, terms: Sequence[Array]) -> Any:
    return sum(float(tap) * term for tap, term in zip(taps, terms, strict=True) if tap)


def _analyse(padded: Array, width: int) -> list[Array]:
    """The nine bands of flat images with a `halo`, before they are turned."""
    rows = [_weighted_sum(taps, _shifted(padded, width)) for taps in TAPS]
    return [_weighted_sum(taps, _shifted(row, 1)) for row in rows for taps in TAPS]


def _synthesise(bands: Sequence[Array], width: int) -> Any:
    """The transpose of `_analyse`, for bands with a `halo`."""

    def undo(three: Sequence[Array], step: int) -> Any:
        return sum(
            _weighted_sum(t[::-1], _shifted(band, step))
            for t, band in zip(TAPS, three, strict=True)
        )

    return undo([undo(bands[start : start + 3], 1) for start in (0, 3, 6)], width)


def _turn(bands: Sequence[Array], cos: Array, sin: Array, xy_scale: float = 1) -> list[Array]:
    """The gradient turns as a vector and the Hessian as a matrix; the rest need not be exact."""
    mean, x, xx, y, xy, xxy, yy, xyy, xxyy = bands
    even, odd = cos * cos - sin * sin, cos * sin
    trace, twist = (xx + yy) / 2, even * (xx - yy) / 2 + xy_scale * odd * xy
    return [
        mean,
        cos * x + sin * y,
        trace + twist,
        cos * y - sin * x,
        even * xy - 2 / xy_scale * odd * (xx - yy),
        cos * xxy - sin * xyy,
        trace - twist,
        cos * xyy + sin * xxy,
        xxyy,
    ]


def _turn_back(bands: Sequence[Array], cos: Array, sin: Array) -> list[Array]:
    """The transpose of `_turn`: the opposite angle, with the band xy scaled the other way."""
    return _turn(bands, cos, -sin, xy_scale=2)


def blur(images: Array, step: int = 1) -> Array:
    """[1, 2, 1] / 4 in both directions, with `step` pixels between the taps."""
    rows = _weighted_sum(TAPS[0], _shifted(halo(images, step), step * images.shape[-1]))
    return _weighted_sum(TAPS[0], _shifted(rows, step)).reshape(images.shape)


def blur_along(tensor: Array) -> LinearMap:
    """A mean over each pixel's neighbours that lie along the edge, by its structure `tensor`."""
    width = tensor.shape[-1]
    xx, xy, yy = flat(tensor / (tensor[0] + tensor[2] + jnp.finfo(tensor.dtype).tiny))
    neighbours = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        across = (right**2 * xx + 2 * down * right * xy + down**2 * yy) / (down**2 + right**2)
        neighbours.append((down * width + right, (1 - across) ** 4))
    share = 1 / (1 + 2 * sum(weight for _, weight in neighbours))

    def apply(images: Array) -> Array:
        padded, total = halo(images), flat(images)
        for offset, weight in neighbours:
            margin = width + 1 - offset
            before, _, after = _shifted(padded[..., margin : padded.shape[-1] - margin], offset)
            total += weight * (before + after)
        return (total * share).reshape(images.shape)

    return apply


def gradient_products(x: Array) -> Array:
    """(∂x², ∂x ∂y, ∂y²) at each pixel, whose local mean is the structure tensor."""
    bands = _analyse(halo(x), x.shape[-1])
    right, down = bands[1].reshape(x.shape), bands[3].reshape(x.shape)
    return jnp.stack([right * right, right * down, down * down])


def normal_of(tensor: Array) -> Array:
    """The cosine and sine of the direction in which the image changes most."""
    # An eigenvector of the tensor, by whichever of two formulas does not cancel.
    xx, xy, yy = tensor / (tensor[0] + tensor[2] + jnp.finfo(tensor.dtype).tiny)
    large = abs(xx - yy) + jnp.sqrt((xx - yy) ** 2 + 4 * xy**2) + ISOTROPY_GUARD
    length = jnp.sqrt(large**2 + 4 * xy**2)
    first, second = large / length, 2 * xy / length
    sign = jnp.where(xy < 0, -1, 1)
    return jnp.where(xx >= yy, jnp.stack([first, second]), sign * jnp.stack([second, first]))

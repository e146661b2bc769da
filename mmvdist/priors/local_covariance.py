"""`ImagePrior` for several vectors: a covariance across them that changes from place to place.

Near each pixel the vectors span few directions: the colours of a patch, or the decay of its tissues
over the echoes. Those are the eigenvectors of the local covariance, which is C_k of Glaubitz and
Gelb (2024), (3.14). The series' components along them get edge-adaptive variances, and most of
those are tiny.

Where the vectors are unrelated, components mix their edges and are less sparse than the images
themselves. So each image has variances of its own too, and the prior's precision is a weighted mean
of both models. At each pixel the one with the smaller variances gets the larger weight.

Arrays are (vector, part, ..., row, column). Everything here is for use under `jit`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg import lapack, ratio
from mmvdist.operators import framelet
from mmvdist.operators.algebra import add
from mmvdist.operators.framelet import SHARES, blur
from mmvdist.operators.real_imag import joined
from mmvdist.operators.series_frame import (
    TILE,
    Components,
    Dephased,
    Framelets,
    SeriesFrame,
    from_tiles,
    mix,
    on_tiles,
    tile_grid,
    to_tiles,
)
from mmvdist.priors import image

DETAIL = 30.0  # the weight of the finest detail in the covariance, beside that of the image itself
# The components' weight is the mean logarithm of the images' variances over theirs, within limits.
LEAST_TRUST, MOST_TRUST = 0.1, 0.98
# Bases that are fitted to unrelated images show an advantage too, of about the first of these over
# the whole image. There only a share of the local advantage counts, and from the second on all.
BY_CHANCE, BEYOND_DOUBT, LEAST_SHARE = 0.25, 0.6, 0.3


class Learned(NamedTuple):
    frame: SeriesFrame
    weights: Array  # one for each row of the frame
    theta: Array  # (band, ..., row, column): the images' own variances, summed over the vectors


class Levels(NamedTuple):
    floor: Any  # the least variance
    first_variance: Any = 0.0  # stands in for the posterior variance until there is a draw
    least_trust: Any = LEAST_TRUST  # the least weight of the components
    easing: Any = 1.0  # multiplies all precisions


def learn(x: Array, draw: Array, levels: Levels) -> Learned:
    """The prior that suits the mean `x`, and a `draw` of the deviation from it."""
    floor, first_variance, least_trust, easing = levels
    grid, bases = x.shape[-2:], local_bases(x)
    dephased = Dephased(_smooth_phase(x), x.shape)
    gradients = jax.lax.map(lambda one: framelet.gradient_products(one).sum(1), dephased @ x)
    own = Framelets(dephased, jax.lax.map(_normal, gradients))
    normal = to_tiles(_normal(gradients.sum(0)), 1)
    normals = jnp.broadcast_to(normal, (len(x), *normal.shape))
    mixed = Framelets(Components(bases, x.shape, 1), normals)

    def weights_of(frame: Framelets, gradients: Array, to_images: Any) -> Array:
        def one(images: tuple[Array, ...]) -> Array:
            mean, deviation, normal, gradients = images
            turned = framelet.Framelet(mean.shape, normal.shape[1:]).turned(normal)
            energy, variance = (to_images(turned @ each) ** 2 for each in (mean, deviation))
            variance += first_variance * image.band_shares(variance)
            return image.learn_weights(energy, variance, gradients, 1, floor, len(mean) == 2)[0]

        return jax.lax.map(one, (frame.inner @ x, frame.inner @ draw, frame.normals, gradients))

    common = jnp.broadcast_to(gradients.sum(0), gradients.shape)
    of_own = weights_of(own, gradients, lambda bands: bands)
    of_mixed = weights_of(mixed, common, lambda bands: from_tiles(bands, grid))
    theta = (image.band_shares(of_own[0]) / of_own).sum((0, 2))
    trust = _trust(_advantage(of_mixed, of_own), x).clip(least_trust, MOST_TRUST)
    of_own, of_mixed = easing * (1 - trust) * of_own, easing * trust * of_mixed

    stiffness = to_tiles(_diagonal(of_mixed), 0) + mix(bases**2, to_tiles(_diagonal(of_own), 0))
    frame = SeriesFrame([own, mixed], Components(bases, x.shape, 0), stiffness)
    return Learned(frame, jnp.append(of_own, on_tiles(of_mixed, 1)), theta)


def local_bases(x: Array) -> Array:
    """For each tile, the eigenvectors of the covariance around it, as rows from the strongest down.

    A complex eigenvector gets the phase that makes its component most nearly real. It then stands
    as two real rows: for the component's real and imaginary part.
    """
    count, parts, *lead, _, _ = x.shape
    size, tiles = count * parts, (*lead, *tile_grid(x.shape))

    def products(images: Array) -> Array:
        samples = to_tiles(images, 0).reshape(size, -1, TILE**2).swapaxes(0, 1)
        return jnp.moveaxis(samples @ samples.mT, 0, -1).reshape(size, size, *tiles)

    covariance = blur(blur(products(x) + DETAIL * products(x - blur(x))))
    covariance = jnp.moveaxis(covariance.reshape(count, parts, count, parts, -1), -1, 0)
    blocks = covariance.transpose(2, 4, 0, 1, 3)
    if parts == 1:
        return jax.vmap(lapack.eigh)(blocks[0, 0])[1].mT[:, ::-1]
    (aa, ab), (ba, bb) = blocks  # of the real parts a and the imaginary parts b
    rows = jax.vmap(lapack.eigh)(aa + bb + 1j * (ba - ab))[1].conj().mT[:, ::-1]
    mean_square = jnp.sum(rows @ (aa - bb + 1j * (ba + ab)) * rows, -1, keepdims=True)
    rows *= jnp.exp(-0.5j * jnp.angle(mean_square))
    real, imaginary = jnp.stack([rows.real, -rows.imag], -1), jnp.stack([rows.imag, rows.real], -1)
    return jnp.stack([real, imaginary], 2).reshape(-1, size, size)


def _smooth_phase(x: Array) -> Array | None:
    if x.shape[1] == 1:
        return None
    return jnp.exp(1j * jnp.angle(joined(blur(blur(blur(x), 2), 4).swapaxes(0, 1))))


def _normal(gradients: Array) -> Array:
    return framelet.normal_of(image.structure_tensor(gradients))


def _advantage(weights: Array, others: Array) -> Array:
    """The logarithm of `weights` over `others`, as a mean over the unknowns around each pixel."""
    by_band = jnp.log(weights / others).mean((0, 2))
    mean = jnp.sum(image.band_shares(by_band) * by_band, 0)
    return blur(blur(blur(blur(mean), 2), 4), 8)


def _trust(advantage: Array, x: Array) -> Array:
    power = jnp.sum(x**2, (0, 1))
    overall = ratio(jnp.sum(power * advantage), power.sum())
    return advantage * share_of_advantage(overall)


def share_of_advantage(overall: Any) -> Any:
    """How much of the local advantage counts, given its mean over the whole image."""
    return ((overall - BY_CHANCE) / (BEYOND_DOUBT - BY_CHANCE)).clip(LEAST_SHARE, 1)


def _diagonal(weights: Array) -> Array:
    return blur(add(float(share) * weights[:, band] for band, share in enumerate(SHARES)))

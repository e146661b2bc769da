"""From a solution back to the images of the real coils, and from those to one image.

Each function takes a group of one vector, whose presenter is an `Imager`.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg import Group, ratio
from mmvdist.mri.encoding import encoding
from mmvdist.operators.base import squared
from mmvdist.operators.framelet import blur


def settled_samples(group: Group) -> Any:
    """The samples that are not filled in: the measured ones, and any padding."""
    measured, padding = group.forward.measured(), group.presenter.padding
    return measured if padding is None else measured | padding


def _in_gaps(group: Group, images: Array) -> Array:
    """The share of each coil's image that lies on the samples which are filled in."""
    sampling = eqx.tree_at(lambda own: own.mask, encoding(group).sampling, settled_samples(group))
    return images - jax.vmap(sampling.gram())(images)


def _completion(group: Group, x: Array) -> Array:
    """What x adds to the zero-filled images of the real coils."""
    forward, imager = encoding(group), group.presenter
    images = forward.spread(x)
    if imager.zero_filled is not None:
        images = _in_gaps(group, images)
    return jnp.tensordot(imager.unmixing, images, 1)


def root_sum_of_squares(coils: Any) -> Any:
    return squared(coils).sum(0) ** 0.5


@jax.jit
def coils_and_image(group: Group, x: Array, scale: Any, noise_factor: Any) -> tuple[Array, Array]:
    """The coils' images with the measured samples put back, and their root sum of squares.

    Both are in working units, of which one is `scale` in the data's units.
    """
    coils, zero_filled = _completion(group, x), group.presenter.zero_filled
    if zero_filled is not None:
        coils = coils + zero_filled[0] / scale
    # Noise brightens a full scan's image. With none of the missing samples' share this one would
    # be far from that image, and with all of it far from the noise-free one: it gets half.
    _, brightening = _noise_in_image(group, coils, noise_factor)
    return coils, jnp.sqrt(squared(coils).sum(0) + brightening / 2)


@jax.jit
def squared_change(group: Group, coils: Array, deviation: Array) -> Array:
    """The squared change of the image under one posterior `deviation` of x."""
    drawn = root_sum_of_squares(coils + _completion(group, deviation))
    return (drawn - root_sum_of_squares(coils)) ** 2


@jax.jit
def drawn_image(group: Group, coils: Array, deviation: Array, factor: Any, white: Array) -> Array:
    """An image that a full scan might give.

    The samples that were not measured get noise. The noise in the measured ones moves the image
    either way, and leaves its mean alone: with every sample measured, that is the scan's own image.
    """
    imager, noise = group.presenter, jax.lax.complex(*white)
    noise = noise * jnp.sqrt(factor * group.noise_variance[0])
    missing = noise if imager.zero_filled is None else _in_gaps(group, noise)
    coils = coils + _completion(group, deviation) + jnp.tensordot(imager.unmixing, missing, 1)
    measured, size = jnp.tensordot(imager.unmixing, noise - missing, 1), root_sum_of_squares(coils)
    return abs(size + ratio(jnp.sum(coils.conj() * measured, 0).real, size))


def _missing_share(group: Group, coils: Array) -> Array:
    """The share of a full scan's samples that are filled in."""
    return (1 - jnp.sum(settled_samples(group)) / math.prod(coils.shape[1:])).clip(0)


def _noise_in_image(group: Group, coils: Array, noise_factor: Any) -> tuple[Array, Array]:
    """The two effects of a full scan's noise on the root sum of squares, at each pixel.

    The first is its variance along the coils' vector, which moves the image either way. The second
    is the power across that vector, which can only brighten it, of the missing samples alone.
    """
    unmixing, variance = group.presenter.unmixing, noise_factor * group.noise_variance[0]
    seen = jnp.tensordot(unmixing.conj().T, coils, 1)
    along = variance * ratio(squared(seen).sum(0), squared(coils).sum(0))
    across = (2 * variance * squared(unmixing).sum() - along).clip(0)
    return along, _missing_share(group, coils) * across


@jax.jit
def error_bar(group: Group, variance: Array, coils: Array, noise_factor: Any) -> Array:
    """The root-mean-square gap to the image of a full scan, or to the one without noise.

    The first has the noise of the missing samples and the second that of the measured ones. The
    larger counts. Off the grid, where no samples go back in, `variance` holds the latter already.
    """
    missing = _missing_share(group, coils)
    counted = 1 - missing if group.presenter.zero_filled is None else 0
    share = jnp.maximum(missing, 1 - missing) - counted
    along, brightening = _noise_in_image(group, coils, noise_factor)
    power = squared(coils).sum(0)
    bias = jnp.sqrt(power + brightening) - jnp.sqrt(power + brightening / 2)
    return jnp.sqrt(blur(variance) + share * along + bias**2)

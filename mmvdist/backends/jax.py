"""The primitives in JAX, for accelerators. They are also the definition that Numba's must meet."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.backends import LEAST_INPUT, TAPS, Layers, lapack
from mmvdist.backends.fourier import circulant as circulant

asarray = jnp.asarray


def each(function: Callable[..., Any], *arrays: Array | None, axis: int = 0) -> Any:
    """`function` of each item on the arrays' first axis, with its results stacked on `axis`.

    In place of an array, None gives None for every item.
    """
    return jax.vmap(function, out_axes=axis)(*arrays)


@partial(jax.jit, static_argnums=(2, 3, 4))
def analyse(images: Array, normal: Array, runs: int, down: int, right: int) -> Array:
    """The steered framelet's nine bands, (band, image, patch), of images with a margin.

    The pixel below another lies `down` further on, and the one beside it `right`. The corners of
    the 3 × 3 patches lie in `runs` runs that start `down` apart. `normal` (2, patch) holds the
    cosine and sine of the direction across the edge.
    """
    length = normal.shape[1] // runs

    def pixels(row: int, column: int) -> Array:
        starts = [(run + row) * down + column * right for run in range(runs)]
        return jnp.concatenate([images[:, start : start + length] for start in starts], 1)

    patches = jnp.stack([pixels(row, column) for row in range(3) for column in range(3)])
    filters = np.kron(TAPS, TAPS).astype(images.dtype)
    mean, x, xx, y, xy, xxy, yy, xyy, xxyy = jnp.tensordot(filters, patches, 1)
    # The gradient turns as a vector and the Hessian as a matrix. The rest need not be exact.
    cos, sin = normal
    even, odd = cos * cos - sin * sin, cos * sin
    trace, twist = (xx + yy) / 2, even * (xx - yy) / 2 + odd * xy
    flat_along = [mean, cos * x + sin * y, trace + twist]
    sloping_along = [cos * y - sin * x, even * xy - 2 * odd * (xx - yy), cos * xxy - sin * xyy]
    curved_along = [trace - twist, cos * xyy + sin * xxy, xxyy]
    return jnp.stack([*flat_along, *sloping_along, *curved_along])


@partial(jax.jit, static_argnums=(2, 3, 4))
def synthesise(bands: Array, normal: Array, runs: int, down: int, right: int) -> Array:
    """The transpose of `analyse`."""
    size = (runs + 1) * down + 2 * right + normal.shape[1] // runs
    like = jax.ShapeDtypeStruct((bands.shape[1], size), bands.dtype)
    return jax.linear_transpose(lambda x: analyse(x, normal, runs, down, right), like)(bands)[0]


@partial(jax.jit, static_argnums=(3, 4, 5))
def weigh(images: Array, weights: Array, normal: Array, runs: int, down: int, right: int) -> Array:
    """`synthesise` of `weights` times the bands of `images`."""
    bands = analyse(images, normal, runs, down, right)
    return synthesise(weights * bands, normal, runs, down, right)


def _pair(images: Array, offset: int) -> Array:
    """The sum of the two pixels that lie `offset` before and after each."""
    return jnp.roll(images, offset, -1) + jnp.roll(images, -offset, -1)


@partial(jax.jit, static_argnums=(1, 2))
def blur(images: Array, width: int, steps: tuple[int, ...]) -> Array:
    """[1, 2, 1] / 4 in both directions, once for each of the `steps` between the taps."""
    for step in steps:
        for offset in (step * width, step):
            images = _pair(images, offset) / 4 + images / 2
    return images


@partial(jax.jit, static_argnums=(1, 3))
def blur_along(images: Array, width: int, shares: Array, times: int) -> Array:
    """Replace each pixel by a weighted mean of itself and its neighbours, so many `times`.

    `shares` (5, pixel) holds the weights of the pixel itself, and of its pairs of neighbours: the
    horizontal one, the vertical one, and those on the falling and the rising diagonal.
    """
    for _ in range(times):
        pairs = [_pair(images, offset) for offset in (1, width, width + 1, width - 1)]
        images = jnp.sum(shares[:, None] * jnp.stack([images, *pairs]), 0)
    return images


@jax.jit
def network(pairs: Sequence[tuple[Array, Scalar]], layers: Layers) -> Array:
    """The positive outputs (output, ...) of a small neural network, at each place by itself.

    Its inputs are the roots of a / (a + b), for each of the `pairs` of an a (input, ...) and a b.
    That has the shape of a, or of one input, or is a number. Each layer has a matrix and a bias,
    and all but the last are rectified.
    """
    inputs = jnp.sqrt(jnp.concatenate([a / (a + b) for a, b in pairs]) + LEAST_INPUT)
    values = inputs.reshape(len(inputs), -1)
    for number, (matrix, bias) in enumerate(layers):
        values = matrix @ (jnp.maximum(values, 0) if number else values) + bias[:, None]
    return ((values + jnp.sqrt(1 + values**2)) ** 2).reshape(-1, *inputs.shape[1:])


def exact_dot(one: Array, other: Array) -> float:
    """The inner product in double precision, for sums that will nearly cancel."""
    with jax.enable_x64(True):
        return float(jnp.sum(jnp.ravel(one).astype(float) * jnp.ravel(other)))


def gather(images: Array, places: Array) -> Array:
    """The pixels at `places` of each image."""
    return images[:, places]


def scatter_add(values: Array, places: Array, images: Array) -> Array:
    """`images` with `values` added at `places`, which may repeat. It may overwrite `images`."""
    return jnp.asarray(images).at[:, places].add(values)


def multiply(factor: Array, image: Array, conjugate: bool) -> Array:
    """The complex `image` (part, pixel) times `factor`, or times its `conjugate`."""
    real, imaginary = factor[0], -factor[1] if conjugate else factor[1]
    return real * image + imaginary * jnp.stack([-image[1], image[0]])


def mix(bases: Array, values: Array, transpose: bool) -> Array:
    """Each tile's matrix in `bases` (row, column, tile), or its `transpose`, times its pixels.

    `values` is (image, pixel of a tile · tile).
    """
    tiles = values.reshape(len(values), -1, bases.shape[-1])
    formula = "kct,kpt->cpt" if transpose else "ckt,kpt->cpt"
    return jnp.einsum(formula, bases, tiles).reshape(values.shape)


@jax.jit
def eigenvectors(matrices: Array) -> Array:
    """Those of Hermitian `matrices`, as columns in the order of their rising eigenvalues."""
    return jax.vmap(lapack.eigh)(matrices)[1]

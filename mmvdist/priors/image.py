"""`ImagePrior`: variances that follow an image's edges."""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg import Group, compiled
from mmvdist.operators import Operator, framelet
from mmvdist.operators.framelet import Framelet, blur
from mmvdist.operators.real_imag import RealImag
from mmvdist.parameters import as_shape, check_choice
from mmvdist.priors.base import Prior

SMOOTHING = 2  # how many times a coefficient's energy is pooled with its neighbours along the edge
GAIN = 1.5  # multiplies the precisions, which favours sparser images, as in `Evidence`
REAL_IMAG_MIX = 0.05  # of the variances of a nearly real image, since its phase is not exact


class ImagePrior(Prior, kind="ImagePrior"):
    """The edge-adaptive prior, for real or complex images under any forward operator.

    It brings its own transform, so the problem's is not used. Nine 3 × 3 filters take derivatives
    across and along the edges of the image. Each coefficient z is Gaussian, with a variance of
    its own. `solve` learns the edges' directions, the variances and any unknown noise level by
    expectation-maximisation:

        θ = (|z|² pooled along the edge + the posterior variance of z, pooled) / 1.5

    With several vectors, such as colours, echoes or frames, it also learns their covariance around
    each pixel, and gives each principal component such variances. Where the vectors turn out to be
    unrelated, each keeps its own.

    The result's `theta` is (theta_band, *shape), summed over any real and imaginary part, and
    `theta_image` is its sum without the local mean: a map of edges. The filters act on the last two
    axes, so the planes of a volume have variances of their own.

    Source: the model is (3.14) of Glaubitz and Gelb (2024), on the framelet of Ron and Shen (1997).
    The steering and the pooling are this package's own.

    Args:
        shape: That of one image, for a forward operator that takes flat vectors.
        group_covariance: With None, the vectors share their variances and nothing else. That is
            quicker, and lets them lie on different workers.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = np.kron(rng.random((3, 4, 4)), np.ones((12, 12)))  # three colours
        >>> y = truth + 0.1 * rng.normal(size=truth.shape)
        >>> x = mmv.solve(mmv.Problem(y, noise_variance=0.01), mmv.ImagePrior())["x"]
        >>> bool(np.std(x - truth) < np.std(y - truth) / 2)
        True
    """

    shape: Any = None
    _: KW_ONLY
    group_covariance: Literal["learn"] | None = "learn"

    def __post_init__(self) -> None:
        check_choice("group_covariance", self.group_covariance, ("learn", None))
        if self.shape is not None:
            object.__setattr__(self, "shape", as_shape(self.shape))

    def _couples(self, vectors: int) -> bool:
        return vectors > 1 and self.group_covariance == "learn"

    def log_density(self, t: Array) -> Array:
        """Flat: the evidence alone chooses the variances."""
        return jnp.zeros_like(t)


def in_framelet(group: Group) -> Group:
    """`group` with the `Framelet`, and real unknowns: ([real and imaginary,] [stack,] *shape)."""
    forward = group.forward if group.real else RealImag(group.forward)
    transform = Framelet(forward.in_shape, group.shape)
    return replace(group, forward=forward, transform=transform, real=True, stacked=False)


def on_framelet(group: Group) -> Group:
    """`in_framelet`, with what its solves in JAX compute once."""
    group = in_framelet(group)
    if isinstance(group.forward, RealImag) and group.forward.inner_spectrum is None:
        inner = replace(group, forward=group.forward.inner)
        spectrum = _spectra(inner) if group.own_forward else _spectrum(inner.forward)
        group = with_spectrum(group, spectrum)
    return replace(group, back=compiled.adjoint(group, group.y))


def with_spectrum(group: Any, spectrum: Any) -> Group:
    """A complex group `in_framelet`, with the spectrum for its preconditioner."""
    return replace(group, forward=RealImag(group.forward.inner, spectrum))


@jax.jit
def _spectrum(forward: Operator) -> Array | None:
    return forward.spectrum()


@jax.jit
def _spectra(group: Group) -> Array | None:
    return group.map(lambda forward, *_: forward.spectrum(), group.index)


def turned(group: Group, normal: Any) -> Group:
    """`group` with its framelet steered across the edges."""
    assert isinstance(group.transform, Framelet)
    return replace(group, transform=group.transform.turned(normal))


def gradient_products(x: Array, shape: tuple[int, ...]) -> Array:
    """The products of the image's gradients at each pixel, summed over all images in `x`."""
    return framelet.gradient_products(x).reshape(3, -1, *shape).sum(1)


def structure_tensor(gradients: Array) -> Array:
    """The local mean of `gradient_products`, whose first eigenvector points across the edge."""
    return blur(blur(gradients), 2)


@partial(jax.jit, static_argnames="nearly_real")
def learn_weights(
    energy: Array, variance: Array, gradients: Array, vectors: int, floor: Any, nearly_real: bool
) -> tuple[Array, Array]:
    """The precision of each coefficient, and the direction across the edges.

    `energy` and `variance` are (band, ..., *shape), summed over the vectors. The real and imaginary
    parts of a `nearly_real` image get variances of their own. Otherwise the phase means nothing,
    and all that lies at one pixel shares one variance. `floor` is the least variance.
    """
    tensor = structure_tensor(gradients)
    pool, shared_axes = framelet.blur_along(tensor), tuple(range(energy.ndim - gradients.ndim))

    def of_band(moments: tuple[Array, Array, Array]) -> Array:
        pooled, spread, share = moments
        if not nearly_real:
            pooled, spread = pooled.mean(shared_axes), spread.mean(shared_axes)
        pooled = jax.lax.fori_loop(0, SMOOTHING, lambda _, values: pool(values), pooled)
        # One probe gives a noisy variance, but the true one is smooth.
        theta = pooled + blur(blur(blur(spread), 2), 2)
        if nearly_real:
            theta = (1 - REAL_IMAG_MIX) * theta + REAL_IMAG_MIX * theta[::-1]
        return jnp.broadcast_to(GAIN * vectors * share / (theta + floor * share), energy.shape[1:])

    # One band at a time stays in the cache.
    shares = jnp.asarray(framelet.SHARES, energy.dtype)
    return jax.lax.map(of_band, (energy, variance, shares)), framelet.normal_of(tensor)


def band_shares(like: Any) -> np.ndarray:
    """Each band's share of the unknowns, shaped to broadcast against (band, ...)."""
    return framelet.SHARES.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))

"""One vector's normal equations, preconditioned. For use under `jit`."""

import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.cg import Accuracy, Iterate, System, dot, iterate
from mmvdist.linalg.group import ratio
from mmvdist.operators.base import LinearMap, Operator
from mmvdist.operators.circulant import circulant, symmetric, waves


def system(
    forward: Operator, transform: Operator, weights: Array, noise: Array, real: bool
) -> System:
    """noise · A for one vector, which stays near 1 however small the noise is.

    The noise multiplies results and not `weights`, so that vectors share all work on those.
    """
    data, prior = forward.gram(real), transform.weighted_gram(weights)
    return System(
        lambda x: data(x) + noise * (prior(x).real if real else prior(x)),
        _preconditioner(forward, transform, weights, noise, real),
    )


def _preconditioner(
    forward: Operator, transform: Operator, weights: Array, noise: Array, real: bool
) -> LinearMap:
    """Jacobi's, around a circulant if both parts have one."""
    diagonal = forward.diagonal(jnp.ones((), weights.dtype)) + noise * transform.diagonal(weights)
    inverse, data, prior = ratio(1, diagonal), forward.spectrum(), transform.spectrum()
    if data is None or prior is None or not prior.ndim:
        return lambda x: inverse * x
    data = jnp.broadcast_to(data, forward.in_shape)
    spectrum = (symmetric(data) if real else data) + noise * weights.mean() * prior
    middle = circulant(ratio(1, spectrum), real)
    # Where the weights vary, the diagonal is right for rough signals and the circulant for smooth
    # ones. Scaling by half of Jacobi's power takes a third of the steps of all of it on real scans.
    side = jnp.sqrt(jnp.sqrt(inverse * spectrum.mean()))
    return lambda x: side * middle(side * x)


def solve_in_waves(
    forward: Operator,
    transform: Operator,
    weights: Array,
    noise: Array,
    real: bool,
    right: Array,
    start: Array,
    accuracy: Accuracy,
) -> tuple[Array, Array]:
    """`conjugate_gradients` on that `system`, if FᴴF is circulant and RᴴR nearly so.

    It runs on Fourier coefficients, where neither FᴴF nor a circulant preconditioner takes an FFT.
    That halves the FFTs of a step, and Jacobi's scaling would save fewer steps than that.
    """
    basis, gram = waves(forward.in_shape, real), transform.weighted_gram(weights)
    measured, roughness = forward.spectrum(), transform.spectrum()
    assert measured is not None and roughness is not None
    measured = symmetric(measured) if real else measured
    data = basis.circulant(measured)
    spectrum = measured + noise * weights.mean() * roughness
    inverse = 1 / jnp.where(spectrum > 0, spectrum, 1)

    def prior(x: Array) -> Array:
        return noise * (gram(x).real if real else gram(x))

    scaled = System(
        lambda z: data(z) + basis.analyse(prior(basis.synthesise(z))), basis.circulant(inverse)
    )
    z = basis.analyse(start)
    first = Iterate.at(scaled, z, basis.analyse(right - prior(start)) - data(z))
    z, residual = iterate(scaled, first, basis.gain * dot(start, right), accuracy)
    return basis.synthesise(z), residual

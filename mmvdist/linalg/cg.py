"""Preconditioned conjugate gradients, for use under `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.group import ratio
from mmvdist.operators.base import LinearMap


class Accuracy(NamedTuple):
    """When CG stops: at the first of these. New values cause no compilation.

    Residuals are measured in the preconditioner's norm, which tracks the error in the energy norm.
    """

    tolerance: Any = 1e-6  # the residual, relative to the right-hand side
    max_steps: Any = 1000
    reduction: Any = 0.0  # the residual, relative to that of the warm start


def dot(one: Array, other: Array) -> Array:
    """The real inner product."""
    if jnp.iscomplexobj(one):
        return jnp.sum(one.real * other.real + one.imag * other.imag)
    return jnp.sum(one * other)


def conjugate_gradients(
    matrix: LinearMap, right: Array, start: Array, precondition: LinearMap, accuracy: Accuracy
) -> tuple[Array, Array]:
    """The solution of a positive definite system, and its relative residual."""
    residual = right - matrix(start)
    direction = precondition(residual)
    size = dot(residual, direction)
    # bᴴA⁻¹b = xᴴ(b + r) + rᴴA⁻¹r, which spares preconditioning the right-hand side b itself.
    scale = jnp.maximum(dot(start, right + residual), 0) + size
    # Past the rounding error, the recurrences divide noise by noise and end in NaN.
    tolerance = jnp.maximum(accuracy.tolerance, jnp.finfo(size.dtype).eps)
    goal = jnp.maximum(tolerance**2 * scale, accuracy.reduction**2 * size)

    def unfinished(state: Any) -> Array:
        *_, size, steps = state
        return (size > goal) & (steps < accuracy.max_steps)

    def step(state: Any) -> Any:
        x, residual, direction, size, steps = state
        image = matrix(direction)
        length = ratio(size, dot(direction, image))
        residual = residual - length * image
        preconditioned = precondition(residual)
        new_size = dot(residual, preconditioned)
        turned = preconditioned + new_size / size * direction
        return x + length * direction, residual, turned, new_size, steps + 1

    x, *_, size, _ = jax.lax.while_loop(unfinished, step, (start, residual, direction, size, 0))
    return x, jnp.sqrt(ratio(abs(size), scale))

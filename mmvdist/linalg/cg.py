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


class System(NamedTuple):
    """A positive definite matrix, and roughly its inverse."""

    matrix: LinearMap
    precondition: LinearMap


class Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # the residual's squared norm under the preconditioner

    @classmethod
    def at(cls, system: System, x: Array, residual: Array) -> "Iterate":
        direction = system.precondition(residual)
        return cls(x, residual, direction, dot(residual, direction))

    def advance(self, system: System) -> tuple["Iterate", Array]:
        """The next iterate, and what the step takes off the squared error in the energy norm."""
        image = system.matrix(self.direction)
        length = ratio(self.size, dot(self.direction, image))
        x, residual = self.x + length * self.direction, self.residual - length * image
        preconditioned = system.precondition(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned + size / self.size * self.direction
        return Iterate(x, residual, direction, size), length * self.size


def conjugate_gradients(
    system: System, right: Array, start: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """The solution, and its relative residual."""
    first = Iterate.at(system, start, right - system.matrix(start))
    return iterate(system, first, dot(start, right), accuracy)


def iterate(
    system: System, first: Iterate, overlap: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """The same from `first`, whose x has the inner product `overlap` with the right-hand side."""
    # bᴴA⁻¹b = xᴴ(b + r) + rᴴA⁻¹r, which spares preconditioning the right-hand side b itself.
    scale = jnp.maximum(overlap + dot(first.x, first.residual), 0) + first.size
    # Past the rounding error, the recurrences divide noise by noise and end in NaN.
    tolerance = jnp.maximum(accuracy.tolerance, jnp.finfo(scale.dtype).eps)
    goal = jnp.maximum(tolerance**2 * scale, accuracy.reduction**2 * first.size)

    def unfinished(state: tuple[Iterate, Any]) -> Array:
        return (state[0].size > goal) & (state[1] < accuracy.max_steps)

    def step(state: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        return state[0].advance(system)[0], state[1] + 1

    last, _ = jax.lax.while_loop(unfinished, step, (first, 0))
    return last.x, jnp.sqrt(ratio(abs(last.size), scale))

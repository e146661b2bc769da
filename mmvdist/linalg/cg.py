"""Preconditioned conjugate gradients (CG), for use under `jit`.

Each step moves x along a direction that is conjugate to all before it, by the length that minimises
the error in the matrix's own norm (Hestenes and Stiefel, 1952). There are two stopping rules: by
the residual for a mean, and by the error for a draw.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.ratios import ratio
from mmvdist.operators.base import LinearMap

# The squared error of a draw, in posterior variances for each unknown, at which its solve may stop.
DRAW_ERROR = 1e-2
MAX_DRAW_STEPS = 2000


class Accuracy(NamedTuple):
    """CG stops at the first of these limits. New values cause no compilation.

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
    """A positive definite matrix, and a preconditioner that is roughly its inverse."""

    matrix: LinearMap
    precondition: LinearMap


class Iterate(NamedTuple):
    """The state of CG between two steps."""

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
    """Solve `system.matrix(x) = right` from `start`. Returns x and its relative residual."""
    first = Iterate.at(system, start, right - system.matrix(start))
    return iterate(system, first, dot(start, right), accuracy)


def iterate(
    system: System, first: Iterate, overlap: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """Run CG on from `first`, whose x has the inner product `overlap` with the right side."""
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


def solve_for_draw(system: System, right: Array, start: Array, unit: Any) -> tuple[Array, Array]:
    """Solve for a draw, where the matrix is `unit` times a precision. Returns x and the steps.

    A solve that stops early leaves the least determined directions too narrow, and a residual hides
    just those. So this one watches the error in the matrix's norm, which counts it in posterior
    variances. Each step takes a known amount off that error. What is left after k steps is taken to
    be k times the recent decrease, which errs high once convergence has set in.
    """
    first = Iterate.at(system, start, right - system.matrix(start))
    goal = DRAW_ERROR * unit * start.size * (2 if jnp.iscomplexobj(start) else 1)
    rounding = (jnp.finfo(first.size.dtype).eps / 10) ** 2 * first.size

    def unfinished(state: Any) -> Array:
        current, decreases, steps = state
        error = jnp.maximum(steps, 1) * decreases.max()
        return (error > goal) & (current.size > rounding) & (steps < MAX_DRAW_STEPS)

    def step(state: Any) -> Any:
        current, decreases, steps = state
        current, decrease = current.advance(system)
        return current, decreases.at[steps % len(decreases)].set(decrease), steps + 1

    decreases = jnp.full(2, jnp.inf, first.size.dtype)
    last, _, steps = jax.lax.while_loop(unfinished, step, (first, decreases, jnp.zeros((), int)))
    return last.x, steps

"""Matrix-free draws of x given the weights, for use under `jit`.

A draw solves A x = Fᴴ y/σ² + a perturbation whose covariance is A. A solve that stops early leaves
the least determined directions too narrow, and a residual hides just those. So the solver here
watches the error in A's own norm, which counts it in posterior variances.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.cg import Accuracy, dot
from mmvdist.linalg.conditional import Conditional, Direct, preconditioner
from mmvdist.linalg.group import ratio
from mmvdist.operators.base import LinearMap, Operator

# The squared error of a draw, in posterior variances for each unknown, at which a solve may stop.
ERROR = 1e-2
MAX_STEPS = 2000


def draw(gaussian: Conditional, right: Array, start: Array) -> tuple[Array, Array]:
    """A⁻¹ right for each vector, and the most steps that any took. `MAX_STEPS` were too few."""
    if isinstance(gaussian, Direct):
        return gaussian.solve(right, start, Accuracy())[0], jnp.zeros((), int)
    group = gaussian.group

    def one(forward: Operator, transform: Operator, w: Array, noise: Array, *items: Array) -> Any:
        data, prior = forward.gram(group.real), transform.weighted_gram(noise * w)
        precondition = preconditioner(forward, transform, noise * w, group.real)
        right, x = items
        return settle(
            lambda x: data(x) + group.project(prior(x)), noise * right, x, precondition, noise
        )

    x, steps = gaussian.map(one, right, start)
    return x, steps.max()


def settle(
    matrix: LinearMap, right: Array, start: Array, precondition: LinearMap, noise: Any
) -> tuple[Array, Array]:
    """Conjugate gradients for `matrix` = noise · A, and the number of steps.

    Each step takes a known amount off the squared error (Hestenes and Stiefel). What is left after
    k steps is taken to be k times the recent gain, which errs high once convergence has set in.
    """
    residual = right - matrix(start)
    direction = precondition(residual)
    size = dot(residual, direction)
    goal = ERROR * noise * start.size * (1 + jnp.iscomplexobj(start))
    # Past the rounding error, the recurrences divide noise by noise and end in NaN.
    least = (jnp.finfo(size.dtype).eps / 10) ** 2 * size

    def unfinished(state: Any) -> Array:
        *_, size, gains, steps = state
        return (jnp.maximum(steps, 1) * gains.max() > goal) & (size > least) & (steps < MAX_STEPS)

    def step(state: Any) -> Any:
        x, residual, direction, size, gains, steps = state
        image = matrix(direction)
        length = ratio(size, dot(direction, image))
        residual = residual - length * image
        preconditioned = precondition(residual)
        new_size = dot(residual, preconditioned)
        turned = preconditioned + new_size / size * direction
        gains = gains.at[steps % len(gains)].set(length * size)
        return x + length * direction, residual, turned, new_size, gains, steps + 1

    first = (start, residual, direction, size, jnp.full(2, jnp.inf, size.dtype), jnp.zeros((), int))
    x, *_, steps = jax.lax.while_loop(unfinished, step, first)
    return x, steps

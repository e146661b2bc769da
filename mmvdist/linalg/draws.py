"""Matrix-free draws of x given the weights, for use under `jit`.

A draw solves A x = Fᴴ y/σ² + a perturbation whose covariance is A. A solve that stops early leaves
the least determined directions too narrow, and a residual hides just those. So the solver here
watches the error in A's own norm, which counts it in posterior variances.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.cg import Accuracy, Iterate, System
from mmvdist.linalg.conditional import Conditional, Direct
from mmvdist.linalg.systems import system
from mmvdist.operators.base import Operator

# The squared error of a draw, in posterior variances for each unknown, at which a solve may stop.
ERROR = 1e-2
MAX_STEPS = 2000


def draw(gaussian: Conditional, right: Array, start: Array) -> tuple[Array, Array]:
    """A⁻¹ right for each vector, and the most steps that any took. `MAX_STEPS` were too few."""
    if isinstance(gaussian, Direct):
        return gaussian.solve(right, start, Accuracy())[0], jnp.zeros((), int)

    def one(forward: Operator, transform: Operator, w: Array, noise: Array, *items: Array) -> Any:
        right, x = items
        scaled = system(forward, transform, w, noise, gaussian.group.real)
        return settle(scaled, noise * right, x, noise)

    x, steps = gaussian.map(one, right, start)
    return x, steps.max()


def settle(scaled: System, right: Array, start: Array, noise: Any) -> tuple[Array, Array]:
    """Conjugate gradients for the `scaled` matrix noise · A, and the number of steps.

    Each step takes a known amount off the squared error (Hestenes and Stiefel). What is left after
    k steps is taken to be k times the recent gain, which errs high once convergence has set in.
    """
    first = Iterate.at(scaled, start, right - scaled.matrix(start))
    goal = ERROR * noise * start.size * (1 + jnp.iscomplexobj(start))
    # Past the rounding error, the recurrences divide noise by noise and end in NaN.
    least = (jnp.finfo(first.size.dtype).eps / 10) ** 2 * first.size

    def unfinished(state: Any) -> Array:
        iterate, gains, steps = state
        left = jnp.maximum(steps, 1) * gains.max()
        return (left > goal) & (iterate.size > least) & (steps < MAX_STEPS)

    def step(state: Any) -> Any:
        iterate, gains, steps = state
        iterate, gain = iterate.advance(scaled)
        return iterate, gains.at[steps % len(gains)].set(gain), steps + 1

    gains = jnp.full(2, jnp.inf, first.size.dtype)
    last, _, steps = jax.lax.while_loop(unfinished, step, (first, gains, jnp.zeros((), int)))
    return last.x, steps

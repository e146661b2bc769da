"""Preconditioned conjugate gradients (CG), on NumPy's arrays or on JAX's, also under `jit`.

Each step moves x along a direction that is conjugate to all before it, by the length that minimises
the error in the matrix's own norm (Hestenes and Stiefel, 1952). There are two stopping rules: by
the residual for a mean, and by the error for a draw.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmvdist.arrays import Array, LinearMap, Scalar, dot, is_traced, namespace, ratio
from mmvdist.reductions import map_leaves

# The squared error of a draw, in posterior variances for each unknown, at which its solve may stop.
DRAW_ERROR = 1e-2
MAX_DRAW_STEPS = 2000
FEW_STEPS = 10  # as in a round of `ImagePrior`


class Accuracy(NamedTuple):
    """CG stops at the first of these limits. New values cause no compilation.

    Residuals are measured in the preconditioner's norm, which tracks the error in the energy norm.
    """

    tolerance: Scalar = 1e-6  # the residual, relative to the right-hand side
    max_steps: Scalar = 1000
    reduction: Scalar = 0.0  # the residual, relative to that of the warm start


class System(NamedTuple):
    """A positive definite matrix, and a preconditioner that is roughly its inverse."""

    matrix: LinearMap
    precondition: LinearMap = lambda residual: residual


class Known(NamedTuple):
    """A start for CG, whose product with the matrix need not be computed."""

    x: Array
    product: Scalar


class Iterate(NamedTuple):
    """The state of CG between two steps."""

    x: Array
    residual: Array
    direction: Array
    size: Array  # the residual's squared norm under the preconditioner
    steps: Scalar
    gains: tuple[Array, Array]  # what the last two steps took off the squared error

    @classmethod
    def at(cls, system: System, right: Array, start: Array | Known | None) -> "Iterate":
        """The state before the first step. With no `start`, x starts from zero."""
        xp = namespace(right)
        if start is None:
            start = Known(xp.zeros_like(right), 0.0)
        x, product = start if isinstance(start, Known) else (start, system.matrix(start))
        residual = right - product
        direction = system.precondition(residual)
        size = dot(residual, direction)
        return cls(x, residual, direction, size, 0, (xp.full_like(size, np.inf),) * 2)

    def advance(self, system: System) -> "Iterate":
        image = system.matrix(self.direction)
        length = ratio(self.size, dot(self.direction, image))
        x, residual = self.x + length * self.direction, self.residual - length * image
        preconditioned = system.precondition(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned + size / self.size * self.direction
        gains = self.gains[1], length * self.size
        return Iterate(x, residual, direction, size, self.steps + 1, gains)

    def run(self, system: System, is_unfinished: Callable[["Iterate"], Array]) -> "Iterate":
        """The first state from this one on that is finished."""
        state = self
        if is_traced(self.size):
            from jax.lax import while_loop

            return while_loop(is_unfinished, lambda state: state.advance(system), state)
        while is_unfinished(state):
            state = state.advance(system)
        return state

    def run_unwatched(
        self, system: System, is_unfinished: Callable[["Iterate"], Array], steps: int
    ) -> "Iterate":
        """As `run` with at most so many `steps`, which are all taken and the spare ones ignored.

        An accelerator then never has to tell the host whether to go on.
        """
        state, choose = self, namespace(self.x).where
        for _ in range(steps):
            state = map_leaves(partial(choose, is_unfinished(state)), state.advance(system), state)
        return state


def conjugate_gradients(
    system: System, right: Array, start: Array | Known | None, accuracy: Accuracy
) -> tuple[Array, Array]:
    """Solve `system.matrix(x) = right` from `start`. Returns x and its relative residual."""
    xp, first = namespace(right), Iterate.at(system, right, start)
    # bᴴA⁻¹b = xᴴ(b + r) + rᴴA⁻¹r, which spares preconditioning the right-hand side b itself.
    scale = xp.maximum(dot(first.x, right) + dot(first.x, first.residual), 0) + first.size
    # Past the rounding error, the recurrences divide noise by noise and end in NaN.
    tolerance = xp.maximum(accuracy.tolerance, xp.finfo(scale.dtype).eps)
    goal = xp.maximum(tolerance**2 * scale, accuracy.reduction**2 * first.size)

    def is_unfinished(state: Iterate) -> Array:
        return (state.size > goal) & (state.steps < accuracy.max_steps)

    if xp is not np and not is_traced(first.size) and accuracy.max_steps <= FEW_STEPS:
        last = first.run_unwatched(system, is_unfinished, int(accuracy.max_steps))
    else:
        last = first.run(system, is_unfinished)
    return last.x, xp.sqrt(ratio(xp.abs(last.size), scale))


def solve_for_draw(
    system: System, right: Array, start: Array, unit: Scalar, error: float = DRAW_ERROR
) -> tuple[Array, Array]:
    """Solve for a draw, where the matrix is `unit` times a precision. Returns x and the steps.

    A solve that stops early leaves the least determined directions too narrow, and a residual hides
    just those. So this one watches the error in the matrix's norm, which counts it in posterior
    variances. Each step takes a known amount off that error. What is left after k steps is taken to
    be k times the recent decrease, which errs high once convergence has set in.
    """
    xp, first = namespace(right), Iterate.at(system, right, start)
    goal = error * unit * start.size * (2 if np.iscomplexobj(start) else 1)
    rounding = (xp.finfo(first.size.dtype).eps / 10) ** 2 * first.size

    def is_unfinished(state: Iterate) -> Array:
        left = xp.maximum(state.steps, 1) * xp.maximum(*state.gains)
        return (left > goal) & (state.size > rounding) & (state.steps < MAX_DRAW_STEPS)

    last = first.run(system, is_unfinished)
    return last.x, xp.asarray(last.steps)

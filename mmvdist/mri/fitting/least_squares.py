"""Many small nonlinear least-squares problems at once, by Optimistix's Levenberg–Marquardt."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from numpy.typing import NDArray

from mmvdist.arrays import Array, as_parts
from mmvdist.precision import precision

BLOCK = 1024  # pixels that take their steps together
TOLERANCE = 1e-5  # on a step, for parameters and data whose size is about 1

# One pixel's echoes: from its parameters, from what is known of it, and from what all pixels share.
Signal = Callable[[Array, Array, Any], Array]


def least_squares(
    signal: Signal, shared: Any, starts: NDArray, known: NDArray, data: NDArray, most_steps: int
) -> tuple[NDArray, NDArray, NDArray]:
    """The parameters (pixel, parameter) whose `signal` is nearest to `data` (pixel, echo).

    Also returns each pixel's sum of squared residuals, and whether its steps came to an end.
    """
    count, found = len(data), []
    with precision(np.float64):
        for first in range(0, count, BLOCK):
            # The last block is filled up, since another size would be compiled again.
            pixels = np.arange(first, first + BLOCK).clip(max=count - 1)
            block = _of_block(
                signal, shared, starts[pixels], known[pixels], data[pixels], most_steps
            )
            found.append(jax.device_get(block))
    parameters, squares, has_ended = (
        np.concatenate(each)[:count] for each in zip(*found, strict=True)
    )
    return parameters, squares, has_ended


@eqx.filter_jit
def _of_block(
    signal: Signal, shared: Any, starts: Array, known: Array, data: Array, most_steps: int
) -> tuple[Array, Array, Array]:
    # A batch of factorisations could deadlock, as `backends.lapack` explains. CG needs none.
    linear_solver = lineax.Normal(lineax.CG(rtol=1e-8, atol=1e-12, stabilise_every=None))
    solver: Any = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE, linear_solver=linear_solver)

    def residuals(parameters: Array, pixel: tuple[Array, Array]) -> Array:
        known, echoes = pixel
        return as_parts(signal(parameters, known, shared) - echoes, 0)

    def of_pixel(start: Array, pixel: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        solution: Any = optimistix.least_squares(
            residuals, solver, start, pixel, max_steps=most_steps, throw=False
        )
        # A solve that runs out of steps may end on a trial that it would have rejected.
        first, last = (jnp.sum(residuals(each, pixel) ** 2) for each in (start, solution.value))
        is_better, has_ended = last <= first, solution.result == optimistix.RESULTS.successful
        best = jnp.where(is_better, solution.value, start)
        return best, jnp.where(is_better, last, first), has_ended

    return jax.vmap(of_pixel)(starts, (known, data))

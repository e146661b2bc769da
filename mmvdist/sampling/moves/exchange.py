"""Swaps of a large θ with that of a rival which the data confuse with it, with x integrated out.

A source can so move to a neighbouring place. The way there by a birth and a death would lead
through far less probable states.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, ratio, squared
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy

ATTEMPTS = 4
SHARPNESS = 8  # a rival is chosen in proportion to its likeness to this power


def _choice(weights: Array, uniform: Scalar) -> Array:
    cumulative = jnp.cumsum(weights)
    return jnp.sum(cumulative[:-1] <= uniform * cumulative[-1])


def move(
    hierarchy: Hierarchy,
    log_marginal: Callable[[Draw], Scalar],
    matrix: Array,
    draw: Draw,
    uniform: Array,
) -> Draw:
    """For a sparse x under this forward `matrix`. `uniform` is (1 + `ATTEMPTS`, 3 or more)."""
    members = hierarchy.members
    columns = matrix.T[members] * (members >= 0)[..., None]  # (owner, member, measurement)
    sizes = jnp.sqrt(squared(columns.conj() @ columns.mT).sum((1, 2)))

    def likeness(owner: Array) -> Array:
        overlaps = squared(columns.conj() @ columns[owner].T).sum((1, 2))
        return (ratio(overlaps, sizes * sizes[owner]) ** SHARPNESS).at[owner].set(0)

    def attempt(carried: Any, inputs: Any) -> Any:
        (log_t, density), (is_first, uniform) = carried, inputs
        owner = _choice(jax.nn.softmax(log_t), uniform[0])
        forth = likeness(owner)
        rival = jnp.where(is_first, owner, _choice(forth, uniform[1]))
        swapped = log_t.at[owner].set(log_t[rival]).at[rival].set(log_t[owner])
        found = log_marginal(draw._replace(log_t=swapped.reshape(hierarchy.shape)))
        threshold = jnp.log(uniform[2] * likeness(rival).sum() / forth.sum())
        accepts = is_first | (threshold < found - density)
        return (jnp.where(accepts, swapped, log_t), jnp.where(accepts, found, density)), None

    # The first attempt stays in place, and only finds the density there.
    first = draw.log_t.ravel(), jnp.zeros(())
    (log_t, _), _ = jax.lax.scan(attempt, first, (jnp.arange(len(uniform)) == 0, uniform))
    return draw._replace(log_t=log_t.reshape(hierarchy.shape))

"""A Gibbs move for one number that needs only its log density, and no tuning.

Lay evenly spaced points so that the current value falls on one of them, chosen at random, and move
to a point with a probability in proportion to its density. Seen from any of the points, the same
lattice was as likely, so the density is left invariant whatever the spacing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar

POINTS = 16
FEW_POINTS = 8  # for moves of every row, whose cost counts


def offsets(spacing: Scalar, uniform: Array, points: int = POINTS) -> Array:
    """A lattice that holds 0, on a new first axis. `uniform` holds two random numbers for each."""
    places = jnp.arange(points).reshape(-1, *[1] * (uniform.ndim - 1))
    return (places - jnp.floor(points * uniform[0])) * spacing * (0.5 + uniform[1])


def choose(log_densities: Scalar, uniform: Array) -> Array:
    """An index along the first axis, drawn in proportion to the densities. NaN counts as none."""
    log_densities = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
    densities = jnp.exp(log_densities - log_densities.max(0))
    # XLA's cumulative sum is slower than a product, and for a single number than one fused loop.
    earlier = np.tri(len(densities), dtype=densities.dtype)
    single = densities.ndim == 1
    cumulative = (earlier * densities).sum(1) if single else jnp.tensordot(earlier, densities, 1)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(0)


def move(
    log_density: Callable[[Array], Scalar],
    value: Scalar,
    spacing: Scalar,
    uniform: Array,
    points: int = POINTS,
) -> Array:
    """The next value of independent numbers. `uniform` holds three random numbers for each."""
    values = value + offsets(spacing, uniform[:2], points)
    return jnp.take_along_axis(values, choose(log_density(values), uniform[2])[None], 0)[0]


def step(
    log_density: Callable[[Array], Scalar], spacing: Scalar, uniform: Array, terms: int
) -> Array:
    """A move of one number from 0, whose log density is a sum of so many `terms`."""

    def of_each(steps: Array) -> Array:
        return jax.lax.map(log_density, steps, batch_size=max(1, 2**14 // terms))

    return move(of_each, jnp.zeros(()), spacing, uniform)

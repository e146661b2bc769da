"""Moves of θ with x integrated out, for problems small enough to factorise.

Given θ, the rows of R x are Gaussian with covariance S and means m. Adding Δ to the weights of two
rows multiplies the integral over x by det(I + Δ S)^(−n/2) exp(−mᴴ T m / 2), where
T = (I + Δ S)⁻¹ Δ over those rows and n real vectors share S. S and m then change by rank two.

What stalls plain Gibbs is an edge that could lie on either of two rows. So each move takes a row
and a rival, and chooses among new values for one of them both with and without a swap.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, ratio, squared
from mmvdist.linalg.gaussian import CholeskyGaussian
from mmvdist.linalg.group import Group
from mmvdist.sampling.moves import lattice
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy
from mmvdist.sampling.posterior.joint import Posterior

MOST_ENTRIES = 2**24  # in all the matrices S
RIVALS = 4
SPACING = 1.5  # between the values of log t that a move chooses among, in widths of its law
DELAYED = 16  # moves whose changes to S are made together, by one matrix product


def fits(posterior: Posterior) -> bool:
    """Whether each θ belongs to one row of each S, and those fit in memory."""
    group, rows = posterior.group, math.prod(posterior.group.rows)
    entries = posterior.distinct * rows**2
    one_row = not group.stacked and not (group.real and group.transform.is_complex)
    return one_row and posterior.hierarchy.owners is None and rows > 1 and entries <= MOST_ENTRIES


def covariances(gaussian: CholeskyGaussian) -> Array:
    """The covariance S of the rows, as (factor, row, row)."""
    group = gaussian.group.single(0) if gaussian.shared else gaussian.group
    roots = group.map(lambda _, transform, u: jax.vmap(transform.forward)(u), gaussian.roots())
    roots = roots.reshape(*roots.shape[:2], -1)
    return roots.mT @ roots.conj()


def rivals(gaussian: CholeskyGaussian) -> Array:
    """For each row, the others that the data confuse it with most, as (row, rival)."""
    covariance = covariances(gaussian)
    variance = jnp.diagonal(covariance, axis1=1, axis2=2).real
    likeness = ratio(squared(covariance), variance[:, None] * variance[..., None]).sum(0)
    likeness = jnp.where(jnp.eye(len(likeness), dtype=bool), -1, likeness)
    return jax.lax.top_k(likeness.astype(jnp.float32), min(RIVALS, len(likeness) - 1))[1]


def random_shape(group: Group) -> tuple[int, ...]:
    """Of the `uniform` that a sweep takes: five numbers for each move, in blocks."""
    size = math.prod(group.rows)
    blocks = math.ceil(size / DELAYED)
    return 5, blocks, math.ceil(size / blocks)


def sweep(
    hierarchy: Hierarchy,
    gaussian: CholeskyGaussian,
    mean: Array,
    draw: Draw,
    rivals: Array,
    uniform: Array,
) -> Draw:
    """One move for each row. `gaussian` and its `mean` are those of x given `draw`."""
    group, size = gaussian.group, len(rivals)
    means = group.coefficients(mean).reshape(len(gaussian.factors), -1, size).mT
    table = jnp.concatenate([covariances(gaussian), means], axis=2)  # [S, m] for each factor
    sharing = means.shape[2] * (1 if group.real else 2)
    units = jnp.broadcast_to(hierarchy.unit * jnp.exp(draw.log_scale), group.rows).ravel()

    rows = jnp.arange(uniform[0].size).reshape(uniform.shape[1:]) % size
    rival = rivals[rows, (uniform[0] ** 2 * rivals.shape[1]).astype(int)]
    # Either may be the one that takes a new value, or a swap could not be undone.
    pairs = jnp.stack([rows, rival], -1)
    pairs = jnp.where(uniform[1, ..., None] < 0.5, pairs, pairs[..., ::-1])
    steps = jnp.moveaxis(
        lattice.offsets(SPACING * hierarchy.width, uniform[2:4], lattice.FEW_POINTS), 0, -1
    )

    def weights(pair: Array, log_t: Array) -> Array:
        return 1 / (units[pair, None] * jnp.exp(log_t) + hierarchy.floor)

    def block(carried: Any, inputs: Any) -> Any:
        table, log_t = carried

        def move(carried: Any, inputs: Any) -> Any:
            (log_t, left, right), (number, pair, steps, uniform) = carried, inputs
            current = table[:, pair] - left[:, :, pair].conj().mT @ right
            before = log_t[pair]
            moved = jnp.stack([before[0] + steps, jnp.full_like(steps, before[1])])
            options = jnp.concatenate([moved, moved[::-1]], axis=1)
            proposed = weights(pair, options)
            delta = proposed - weights(pair, before[:, None])
            log_ratio, change = _effect(current[..., pair], current[..., size:], delta, sharing)
            log_ratio += hierarchy.counts / 2 * jnp.log(proposed[0] * proposed[1])
            log_ratio += jnp.tile(hierarchy.log_law(moved[0]), 2)
            chosen = lattice.choose(log_ratio, uniform)
            left = jax.lax.dynamic_update_slice_in_dim(left, current[..., :size], 2 * number, 1)
            changed = (change[..., chosen, None] * current[:, None]).sum(2)
            right = jax.lax.dynamic_update_slice_in_dim(right, changed, 2 * number, 1)
            for row, value in zip(pair, options[:, chosen], strict=True):
                log_t = jax.lax.dynamic_update_index_in_dim(log_t, value, row, 0)
            return (log_t, left, right), None

        right = jnp.zeros((len(table), 2 * rows.shape[1], table.shape[2]), table.dtype)
        numbered = (jnp.arange(rows.shape[1]), *inputs)
        (log_t, left, right), _ = jax.lax.scan(move, (log_t, right[..., :size], right), numbered)
        return (table - left.conj().mT @ right, log_t), None

    (_, log_t), _ = jax.lax.scan(block, (table, draw.log_t.ravel()), (pairs, steps, uniform[4]))
    return draw._replace(log_t=log_t.reshape(group.rows))


def _effect(covariance: Array, means: Array, delta: Array, sharing: int) -> tuple[Array, Array]:
    """For each Δ (2, option): the change in the log integral, and T (factor, 2, 2, option)."""
    first, second = (1 + delta[i] * covariance[:, i, i, None].real for i in (0, 1))
    cross = -delta[0] * delta[1] * covariance[:, 0, 1, None]
    determinant = first * second + (cross * covariance[:, 1, 0, None]).real
    entries = jnp.stack([delta[0] * second, cross, cross.conj(), delta[1] * first], axis=1)
    change = (entries / determinant[:, None]).reshape(len(entries), 2, 2, -1)
    products = (means[:, :, None].conj() * means[:, None]).sum(3)
    quadratic = (change * products[..., None]).real.sum((0, 1, 2))
    return -(sharing * jnp.log(determinant).sum(0) + quadratic) / 2, change

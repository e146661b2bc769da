"""Moves of a θ that several rows share, with x integrated out.

A change of θ adds d Pᴴ P to a matrix with the inverse K, where P holds the rows. With the
eigenvalues s of P K Pᴴ, the determinant grows by the factors 1 + d s. So one small eigenproblem
gives the density of every value of θ, and K then changes by a low rank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Shape, squared
from mmvdist.backends import lapack
from mmvdist.sampling.moves import lattice
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy, row_weights

MOST_PRODUCTS = 1e8  # in a sweep, beyond which it moves only a random run of the variances


class Space(NamedTuple):
    """The Gaussian of x or that of the data. The first axis counts the distinct matrices."""

    inverse: Array  # K, as (matrix, n, n)
    solutions: Array  # K times the right-hand sides, as (matrix, n, side)
    rows: Array  # (matrix, row, n), with all copies of the transform's rows one after another
    sharing: int  # how many real vectors have each matrix
    # From an owner's old variance, new ones and its count: d, and what else the log density gains.
    change: Callable[[Array, Array, Array], tuple[Array, Array]]
    sign: int  # with which the quadratic form of K enters the log density


def random_shape(hierarchy: Hierarchy, entries: int) -> Shape:
    """Of the `uniform` that a sweep takes, if all matrices K have so many `entries`."""
    owners, members = hierarchy.members.shape
    return max(min(owners, int(MOST_PRODUCTS / (entries * members))), 1), 4


def sweep(hierarchy: Hierarchy, space: Space, draw: Draw, uniform: Array) -> Draw:
    size, members = space.inverse.shape[1], hierarchy.members
    rows = space.rows.reshape(len(space.rows), -1, row_weights(hierarchy, draw).size, size)
    units, counts = (
        jnp.broadcast_to(each, hierarchy.shape).ravel()
        for each in (hierarchy.unit * jnp.exp(draw.log_scale), hierarchy.counts)
    )

    def move(carried: Any, inputs: Any) -> Any:
        (table, log_t), (owner, uniform) = carried, inputs
        own = rows[:, :, members[owner]] * (members[owner] >= 0)[:, None]
        own = own.reshape(len(own), -1, size)
        seen = own @ table
        values, directions = jax.vmap(lapack.eigh)(seen[..., :size] @ own.conj().mT)
        seen = directions.conj().mT @ seen
        options = log_t[owner] + lattice.offsets(hierarchy.width, uniform[:2])
        before, after = (
            units[owner] * jnp.exp(each) + hierarchy.floor for each in (log_t[owner], options)
        )
        change, log_ratio = space.change(before, after, counts[owner])
        growth = 1 + change[:, None, None] * values
        quadratic = change * (squared(seen[..., size:]).sum(2) / growth).sum((1, 2))
        log_ratio -= (space.sharing * jnp.log(growth).sum((1, 2)) + space.sign * quadratic) / 2
        chosen = lattice.choose(log_ratio + hierarchy.log_law(options, owner), uniform[2])
        table -= seen[..., :size].conj().mT @ ((change[chosen] / growth[chosen])[..., None] * seen)
        return (table, log_t.at[owner].set(options[chosen])), None

    table = jnp.concatenate([space.inverse, space.solutions], axis=2)
    owners = ((uniform[0, 3] * len(members)).astype(int) + jnp.arange(len(uniform))) % len(members)
    (_, log_t), _ = jax.lax.scan(move, (table, draw.log_t.ravel()), (owners, uniform))
    return draw._replace(log_t=log_t.reshape(hierarchy.shape))

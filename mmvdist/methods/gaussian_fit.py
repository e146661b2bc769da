"""What a worker computes for `Variational`: the mean and variances of a Gaussian, given widths."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg import variances
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Direct, conditional
from mmvdist.linalg.group import Group, change
from mmvdist.protocol import State


@jax.jit
def mean(
    group: Group, local: State, weights: Array, noise: Any, linear: Any, accuracy: Accuracy
) -> tuple[Array, State]:
    """x, and its statistics. `linear` is b of (2.5) if there is one; the misfit has its term."""
    gaussian, pull = conditional(group, weights, noise), jnp.zeros(())
    if linear is not None:
        pull = group.transform.adjoint(linear.reshape(group.transform.out_shape))
    x, residual = gaussian.solve(gaussian.data_term(local["back"]) + pull, local["x"], accuracy)
    return x, {
        "energy": group.energy(x),
        "misfit": group.misfit(x).sum() / noise - 2 * jnp.sum(pull * x.real),
        "max_change": change(x, local["x"]),
        "max_residual": residual,
    }


@partial(jax.jit, static_argnames=("kind", "rank"))
def spread(
    group: Group, draws: Array, weights: Array, noise: Any, accuracy: Accuracy, kind: str, rank: int
) -> tuple[Array, State]:
    """The next probes, and the rows' variances by the estimator `kind`."""
    gaussian = conditional(variances.densified(group) if kind == "exact" else group, weights, noise)
    found = {}
    if isinstance(gaussian, Direct):
        found["log_determinant"] = gaussian.log_determinant().sum()
    if kind == "probes":
        left, draws = variances.probed(gaussian, jax.random.key(0), draws, accuracy)
        pairs = (jax.random.split(jax.random.key(0), rank), draws.swapaxes(0, 1))
        found["explained"] = jax.lax.map(lambda pair: gaussian.explained(*pair), pairs).mean(0)
    elif kind == "lanczos":
        left = variances.sum_of_squares(group, variances.lanczos_root(gaussian, rank))
    else:
        assert isinstance(gaussian, Direct)
        left = variances.exact(gaussian)
    return draws, found | {"variance": group.pool(left.coefficients)}


@jax.jit
def log_determinant(group: Group, weights: Array, noise: Any) -> Array:
    return variances.log_determinant(conditional(group, weights, noise)).sum()

"""Posterior variances given the weights: exact when small, by random probes when large."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Conditional, Direct, conditional
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator, squared


class Variances(NamedTuple):
    """For u = x − mean, summed over real components, with the vectors on the first axis."""

    x: Array  # E|u|²
    coefficients: Array  # E|R u|²
    fit: Array  # E‖F u‖² / the group's noise


def sum_of_squares(group: Group, deviations: Array) -> Variances:
    """The variances whose covariance is Σ_j u_j u_jᴴ, for `deviations` (vector, j, *shape)."""

    def one(forward: Operator, transform: Operator, u: Array, noise: Array) -> Variances:
        return Variances(
            squared(u).sum(0),
            squared(jax.vmap(transform.forward)(u)).sum(0),
            squared(jax.vmap(forward.forward)(u)).sum() / noise,
        )

    return group.map(one, deviations, group.noise)


def exact(gaussian: Direct) -> Variances:
    group = gaussian.group
    roots = gaussian.roots() * (1 if group.real else 2**0.5)
    found = sum_of_squares(group.single(0) if gaussian.shared else group, roots)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (group.count, *a.shape[1:])), found)


def probed(
    gaussian: Conditional, key: Array, starts: Array, accuracy: Accuracy
) -> tuple[Variances, Array]:
    """An unbiased estimate from draws of x − mean, and the draws, as (vector, probe, *shape).

    With the same `key`, the draws warm-start the next call as `starts`.
    """
    count = starts.shape[1]

    def draw(inputs: Any) -> Array:
        key, start = inputs
        return gaussian.solve(gaussian.perturbation(key), start, accuracy)[0]

    draws = jax.lax.map(draw, (jax.random.split(key, count), starts.swapaxes(0, 1))).swapaxes(0, 1)
    return sum_of_squares(gaussian.group, draws / count**0.5), draws


@jax.jit
def variance_of_x(group: Group, weights: Array, noise: Any, draws: Any = 64) -> tuple[Array, Array]:
    """The variance of one real component of x, and the largest residual of the solves behind it.

    The relative error of the standard deviation by probes is about 1 / sqrt(2 · draws).
    """
    gaussian, components = conditional(group, weights, noise), 1 if group.real else 2
    if isinstance(gaussian, Direct):
        return exact(gaussian).x / components, jnp.zeros(())
    zeros = group.project(jnp.zeros((group.count, *group.forward.in_shape)))

    def add_draw(number: Array, state: Any) -> Any:
        right = gaussian.perturbation(jax.random.fold_in(jax.random.key(1), number))
        u, residual = gaussian.solve(right, zeros, Accuracy(1e-3))
        return state[0] + squared(u), jnp.maximum(state[1], residual)

    total, residual = jax.lax.fori_loop(0, draws, add_draw, (zeros.real, jnp.zeros(())))
    return total / (draws * components), residual

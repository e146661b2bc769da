"""Posterior variances given the weights: exact, by random probes, or by Lanczos steps."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.linalg import krylov
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import Conditional, Direct, conditional, dense_gram
from mmvdist.linalg.group import Group
from mmvdist.linalg.systems import system
from mmvdist.operators.base import LinearMap, Operator, squared

DRAW = Accuracy(1e-3)  # of the draws behind `variance_of_x`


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
            jax.vmap(forward.misfit, (0, None))(u, jnp.zeros(forward.out_shape)).sum() / noise,
        )

    return group.map(one, deviations, group.noise)


def densified(group: Group) -> Group:
    """`group` with direct solves, whatever its size."""
    return replace(group, gram=dense_gram(group)) if group.gram is None else group


def exact(gaussian: Direct) -> Variances:
    group = gaussian.group
    found = sum_of_squares(group.single(0) if gaussian.shared else group, exact_root(gaussian))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (group.count, *a.shape[1:])), found)


def exact_root(gaussian: Direct) -> Array:
    """Deviations for `sum_of_squares`: one set for all vectors if they share their factor."""
    return gaussian.roots() * (1 if gaussian.group.real else 2**0.5)


def lanczos_root(gaussian: Conditional, steps: int) -> Array:
    """Deviations whose variances rise with `steps` to the exact ones, and never pass them.

    Seeger and Nickisch (2011), section 4.4.
    """
    group = gaussian.group

    def one(forward: Operator, transform: Operator, weights: Array, noise: Array) -> Array:
        like = group.project(jnp.zeros(forward.in_shape))
        matrix = _precision(group, forward, transform, weights, noise)
        return krylov.inverse_root(matrix, like, min(steps, like.size))

    return gaussian.map(one) * (1 if group.real else 2**0.5)


def log_determinant(gaussian: Conditional, steps: int = 30) -> Array:
    """log det A over all real components, for each vector: exact if direct, else an estimate."""
    if isinstance(gaussian, Direct):
        return gaussian.log_determinant()
    group = gaussian.group

    def one(forward: Operator, transform: Operator, weights: Array, noise: Array) -> Array:
        like = group.project(jnp.zeros(forward.in_shape))
        matrix = _precision(group, forward, transform, weights, noise)
        diagonal = forward.diagonal(1 / noise) + transform.diagonal(weights)
        side = jnp.broadcast_to(diagonal, like.shape) ** -0.5
        rest = krylov.log_determinant(lambda x: side * matrix(side * x), like, steps)
        return rest - 2 * jnp.log(side).sum()

    return gaussian.map(one) * (1 if group.real else 2)


def _precision(
    group: Group, forward: Operator, transform: Operator, weights: Array, noise: Array
) -> LinearMap:
    scaled = system(forward, transform, weights, noise, group.real).matrix
    return lambda x: scaled(x) / noise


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
        u, residual = gaussian.solve(right, zeros, DRAW)
        return state[0] + squared(u), jnp.maximum(state[1], residual)

    total, residual = jax.lax.fori_loop(0, draws, add_draw, (zeros.real, jnp.zeros(())))
    return total / (draws * components), residual

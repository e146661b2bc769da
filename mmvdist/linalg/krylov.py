"""Lanczos steps on a positive definite matrix A, for use under `jit`.

A acts on arrays with the shape and type of `like`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, LinearMap, dot, signs
from mmvdist.backends import lapack


def inverse_root(matrix: LinearMap, like: Array, steps: int) -> Array:
    """Vectors u_j, as (steps, *shape), with Σ_j u_j u_jᴴ = Q (Qᴴ A Q)⁻¹ Qᴴ for the basis Q."""

    def step(state: Any, number: Array) -> Any:
        basis, before, current, beta, lower, root = state
        basis = basis.at[number].set(current.ravel())
        alpha, rest = _recur(matrix, before, current, beta, number)
        # Rounding errors would bring back the directions that have converged.
        for _ in range(2):
            rest -= ((basis @ rest.ravel().conj()).conj() @ basis).reshape(like.shape)
        beta = jnp.sqrt(dot(rest, rest))
        pivot = jnp.sqrt(alpha - lower**2)  # of the tridiagonal matrix's Cholesky factor
        root = (current - lower * root) / pivot
        return (basis, current, rest / beta, beta, beta / pivot, root), root

    basis, zero = jnp.zeros((steps, like.size), like.dtype), jnp.zeros((), like.real.dtype)
    first = (basis, jnp.zeros_like(like), _probe(like), zero, zero, jnp.zeros_like(like))
    return jax.lax.scan(step, first, jnp.arange(steps))[1]


def log_determinant(matrix: LinearMap, like: Array, steps: int) -> Array:
    """log det A from one probe, by Gauss quadrature: too few steps make it too large."""

    def step(state: Any, number: Array) -> Any:
        before, current, beta = state
        alpha, rest = _recur(matrix, before, current, beta, number)
        beta = jnp.sqrt(dot(rest, rest))
        return (current, rest / beta, beta), (alpha, beta)

    first = (jnp.zeros_like(like), _probe(like), jnp.zeros((), like.real.dtype))
    alphas, betas = jax.lax.scan(step, first, jnp.arange(steps))[1]
    # `eigh` averages the matrix with its transpose, which makes this the tridiagonal one.
    nodes, vectors = lapack.eigh(jnp.diag(alphas) + 2 * jnp.diag(betas[:-1], 1))
    floor = jnp.finfo(nodes.dtype).eps * nodes[-1]
    return like.size * jnp.sum(vectors[0] ** 2 * jnp.log(jnp.maximum(nodes, floor)))


def _probe(like: Array) -> Array:
    """The first basis vector: fixed signs, with the norm 1."""
    return jnp.asarray(signs(like.shape) / like.size**0.5, like.dtype)


def _recur(
    matrix: LinearMap, before: Array, current: Array, beta: Array, number: Array
) -> tuple[Array, Array]:
    """The next diagonal entry, and the next direction before it is normalised."""
    rest = matrix(current) - beta * before
    alpha = dot(current, rest)
    # A nudge of the size of rounding errors leads on where a subspace is invariant.
    nudge = jnp.sin((number + 1.0) * jnp.arange(1, current.size + 1) ** 1.5).reshape(current.shape)
    return alpha, rest - alpha * (current + jnp.finfo(alpha.dtype).eps * nudge / nudge.size**0.5)

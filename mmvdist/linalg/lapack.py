"""JAX's dense factorisations, for one matrix at a time even under `vmap`.

Given a batch, jaxlib shares it among the threads of XLA's pool, and waits for them on a thread of
that same pool. Once as many problems as there are cores do so together, they all wait for ever.
So compiled code calls LAPACK only through this module.
"""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy import linalg


@sequential_vmap
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L Lᴴ = `matrix`."""
    return jnp.linalg.cholesky(matrix)


@sequential_vmap
def cholesky_solve(factor: Array, right: Array) -> Array:
    """(L Lᴴ)⁻¹ `right`."""
    return linalg.cho_solve((factor, True), right)


@sequential_vmap
def factor_solve(factor: Array, right: Array) -> Array:
    """L⁻¹ `right`."""
    return linalg.solve_triangular(factor, right, lower=True)


@sequential_vmap
def adjoint_factor_solve(factor: Array, right: Array) -> Array:
    """L⁻ᴴ `right`."""
    return linalg.solve_triangular(factor, right, trans="C", lower=True)


@sequential_vmap
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors

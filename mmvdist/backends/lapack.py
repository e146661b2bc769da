"""JAX's dense factorisations, on a CPU for one matrix at a time, even under `vmap`.

Given a batch, jaxlib shares it among the threads of XLA's pool, and waits for them on a thread of
that same pool. Once as many problems as there are cores do so together, they all wait for ever.
So compiled code calls LAPACK only through this module.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy import linalg

from mmvdist.arrays import Array


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """An accelerator has no such pool, and is far quicker on a whole batch."""
    in_turn = sequential_vmap(function)

    @wraps(function)
    def call(*matrices: Array) -> Any:
        return (in_turn if jax.default_backend() == "cpu" else function)(*matrices)

    return call


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L Lᴴ = `matrix`."""
    return jnp.linalg.cholesky(matrix)


@_one_at_a_time
def cholesky_solve(factor: Array, right: Array) -> Array:
    """(L Lᴴ)⁻¹ `right`."""
    return linalg.cho_solve((factor, True), right)


@_one_at_a_time
def factor_solve(factor: Array, right: Array) -> Array:
    """L⁻¹ `right`."""
    return linalg.solve_triangular(factor, right, lower=True)


@_one_at_a_time
def adjoint_factor_solve(factor: Array, right: Array) -> Array:
    """L⁻ᴴ `right`."""
    return linalg.solve_triangular(factor, right, trans="C", lower=True)


@_one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def left_inverse(matrix: Array) -> Array:
    """That of a small matrix whose columns are well apart."""
    return cholesky_solve(cholesky(matrix.conj().T @ matrix), matrix.conj().T)

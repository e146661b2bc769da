"""Explicit matrices: the identity, dense and sparse."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, ShapeLike, squared
from mmvdist.errors import InputError
from mmvdist.operators.base import Isometry, Operator
from mmvdist.operators.sparse import Sparse, from_entries, identity
from mmvdist.parameters import as_numbers, as_shape

FEW_ENTRIES = 1 << 14  # a product with so many costs next to nothing


class Identity(Isometry, kind="identity"):
    """The identity, x ↦ x.

    It is the forward operator of denoising, and the transform for signals that are sparse
    themselves.

    Source: Glaubitz and Gelb (2024), section 6.3, use it as the sparsifying transform.

    Args:
        shape: The shape of x.

    Examples:
        >>> ops.Identity(3) @ np.array([1.0, 2.0, 3.0])
        array([1., 2., 3.])
    """

    _is_identity = True

    def __init__(self, shape: ShapeLike):
        self.in_shape = self.out_shape = as_shape(shape)
        self.is_complex = False

    def forward(self, x: Array) -> Array:
        return x

    def diagonal(self, weights: Array) -> Array:
        return weights

    def gain(self) -> float:
        return 1.0

    def _sparse(self, count: int) -> Sparse:
        return identity(count * math.prod(self.in_shape))


class Matrix(Operator, kind="matrix"):
    """x ↦ M x, for a dense matrix."""

    matrix: Array

    def __init__(self, matrix: ArrayLike):
        self.matrix = as_numbers(matrix, "the matrix")
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise InputError(
                f"a matrix has rows and columns, and this one has shape {self.matrix.shape}: "
                "for one matrix a vector, give a list"
            )
        self.out_shape, self.in_shape = self.matrix.shape[:1], self.matrix.shape[1:]
        self.is_complex = np.iscomplexobj(self.matrix)

    def forward(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return jnp.matmul(y.conj(), self.matrix).conj()

    def diagonal(self, weights: Array) -> Array:
        return jnp.broadcast_to(weights, self.out_shape) @ squared(self.matrix)

    def gain(self) -> float:
        return float(np.sqrt(squared(np.abs(self.matrix).astype(float)).sum(1).mean()))

    def _matrix(self) -> Array:
        return self.matrix


class SparseMatrix(Operator, kind="sparse_matrix"):
    """x ↦ M x, for a SciPy sparse matrix.

    JAX compiles for each number of entries. So zeros are added at the place of the last entry, up
    to one of a few numbers, and a loop over matrices of one kind compiles only once or twice.
    """

    rows: Array
    columns: Array
    values: Array

    def __init__(self, matrix: Any):
        entries = matrix.tocoo()
        spare = (0, _room_for(entries.nnz) - entries.nnz)
        self.rows, self.columns = (np.pad(at, spare, "edge") for at in (entries.row, entries.col))
        self.values = np.pad(as_numbers(entries.data, "the sparse matrix"), spare)
        self.out_shape, self.in_shape = as_shape(entries.shape[0]), as_shape(entries.shape[1])
        self.is_complex = np.iscomplexobj(self.values)

    def forward(self, x: Array) -> Array:
        terms = self.values * x[self.columns]
        return jnp.zeros(self.out_shape, terms.dtype).at[self.rows].add(terms)

    def diagonal(self, weights: Array) -> Array:
        terms = squared(self.values) * jnp.broadcast_to(weights, self.out_shape)[self.rows]
        return jnp.zeros(self.in_shape, terms.dtype).at[self.columns].add(terms)

    def _sparse(self, count: int) -> Sparse:
        shape = self.out_shape[0], self.in_shape[0]
        return from_entries(self.values, self.rows, self.columns, shape, count)

    def _as_recorded(self) -> dict[str, Any]:
        is_added = (np.diff(self.rows) == 0) & (np.diff(self.columns) == 0) & (self.values[1:] == 0)
        stop = 2 + np.flatnonzero(~is_added).max(initial=-1)
        return {name: getattr(self, name)[:stop] for name in ("rows", "columns", "values")}


def _room_for(entries: int) -> int:
    """The next power of two, or for a large matrix a number that is at most an eighth larger."""
    step = 1 << max(entries - 1, 0).bit_length()
    step //= 16 if entries > FEW_ENTRIES else 1
    return math.ceil(entries / step) * step

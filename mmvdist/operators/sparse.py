"""Pieces of the SciPy sparse matrices that operators give of themselves, for banded solves."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"


def from_entries(
    values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int], count: int
) -> Sparse:
    """`count` blocks of `shape` along a diagonal. The entries broadcast to (block, entry)."""
    from scipy.sparse import csr_array

    blocks = np.arange(count)[:, None]
    places = np.asarray(rows) + blocks * shape[0], np.asarray(columns) + blocks * shape[1]
    numbers, *indices = (each.ravel() for each in np.broadcast_arrays(values, *places))
    numbers = numbers.astype(np.result_type(numbers, float))
    return csr_array((numbers, tuple(indices)), (count * shape[0], count * shape[1]))


def with_rows_scaled(matrix: Sparse, factors: ArrayLike) -> Sparse:
    """diag(factors) `matrix`. With fewer factors than rows, each is for a run of rows."""
    factors = np.ravel(factors)
    by_row = np.repeat(factors, matrix.shape[0] // len(factors))
    scaled = matrix.copy()
    scaled.data = matrix.data * np.repeat(by_row, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def repeated(matrix: Sparse, count: int) -> Sparse:
    """`count` copies along a diagonal."""
    if count == 1:
        return matrix
    entries = matrix.tocoo()
    return from_entries(entries.data, entries.row, entries.col, matrix.shape, count)


def mixed(matrix: ArrayLike, blocks: Sparse) -> Sparse:
    """`matrix` times a column of equally high `blocks`: (matrix ⊗ I) blocks."""
    height, count = np.shape(matrix)
    within = np.arange(blocks.shape[0] // count)
    rows, columns = (
        each.reshape(-1, 1) * len(within) + within for each in np.indices((height, count))
    )
    values = np.repeat(np.ravel(matrix), len(within))
    shape = height * len(within), blocks.shape[0]
    return from_entries(values, rows.ravel(), columns.ravel(), shape, 1) @ blocks


def identity(size: int) -> Sparse:
    return from_entries(1.0, np.arange(size), np.arange(size), (size, size), 1)


def one_above_another(*matrices: Sparse) -> Sparse:
    from scipy.sparse import vstack

    return vstack(matrices, format="csr")

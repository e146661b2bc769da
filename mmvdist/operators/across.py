"""Operators on all vectors at once, for covariances that couple them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Shape, squared
from mmvdist.operators.algebra import Joined
from mmvdist.operators.base import Operator
from mmvdist.operators.sparse import Sparse, from_entries


class SideBySide(Joined, kind="side_by_side"):
    """A block-diagonal operator: part l acts on vector l of x, which is (vector, *shape)."""

    def __init__(self, parts: Sequence[Operator]):
        self.in_shape = (len(parts), *parts[0].in_shape)
        self._join(parts)

    def forward(self, x: Array) -> Array:
        return jnp.concatenate([part.forward(x[i]).ravel() for i, part in enumerate(self.parts)])

    def adjoint(self, y: Array) -> Array:
        return jnp.stack([part.adjoint(piece) for part, piece in self._paired(y)])

    def diagonal(self, weights: Array) -> Array:
        diagonals = [part.diagonal(piece) for part, piece in self._paired(weights)]
        return jnp.stack([jnp.broadcast_to(each, self.in_shape[1:]) for each in diagonals])

    def _sparse(self, count: int) -> "Sparse | None":
        from scipy.sparse import block_diag

        blocks = [block for part in self.parts if (block := part._sparse(count)) is not None]
        return block_diag(blocks, format="csr") if len(blocks) == len(self.parts) else None


class Mixed(Operator, kind="mixed"):
    """The output of `inner` as (vector, *shape), multiplied by a matrix along the vector axis.

    `matrices` holds one matrix for all entries of `shape`, or one for each entry.
    """

    inner: SideBySide
    matrices: Array  # (entries or 1, vector, vector)

    def __init__(self, inner: SideBySide, matrices: np.ndarray, shape: Shape):
        count = len(inner.parts)
        self.inner, self.matrices = inner, matrices.reshape(-1, count, count)
        self.in_shape, self.out_shape = inner.in_shape, (count, *shape)
        self.is_complex = inner.is_complex or np.iscomplexobj(matrices)

    def _mix(self, matrices: Array, values: Array) -> Array:
        by_entry = values.reshape(self.out_shape[0], -1).T[..., None]
        return jnp.matmul(matrices, by_entry)[..., 0].T

    def forward(self, x: Array) -> Array:
        return self._mix(self.matrices, self.inner.forward(x)).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._mix(self.matrices.conj().mT, y).ravel())

    def diagonal(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, self.out_shape)
        return self.inner.diagonal(self._mix(squared(self.matrices.mT), weights).ravel())

    def measured(self) -> Array:
        return self.inner.measured().reshape(self.out_shape)

    def leverage(self) -> np.ndarray:
        return self.inner.parts[0].leverage()

    def _sparse(self, count: int) -> "Sparse | None":
        if (inner := self.inner._sparse(count)) is None:
            return None
        places = np.arange(inner.shape[0]).reshape(self.out_shape[0], -1).T  # (entry, vector)
        entries = np.broadcast_arrays(self.matrices, places[:, :, None], places[:, None])
        values, rows, columns = (each.ravel() for each in entries)
        return from_entries(values, rows, columns, (places.size, places.size), count) @ inner

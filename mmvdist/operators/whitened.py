"""A forward operator whose measurements are weighted, and freed of the one before them."""

import math

import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, namespace
from mmvdist.operators.base import Operator
from mmvdist.operators.sparse import Sparse, from_entries


class Whitened(Operator, kind="whitened"):
    """x ↦ W inner(x), where (W e)[i] = scales[i] · e[i] − lags[i] · e[previous[i]].

    The three arrays have the output's shape, and `previous` counts along its last axis.
    """

    inner: Operator
    scales: Array
    lags: Array
    previous: Array

    def __init__(self, inner: Operator, scales: Array, lags: Array, previous: Array):
        self.inner, self.scales, self.lags, self.previous = inner, scales, lags, previous
        self.in_shape, self.out_shape = inner.in_shape, inner.out_shape
        self.is_complex = inner.is_complex

    def whiten(self, data: Array) -> Array:
        """W data, for one vector or a stack of them."""
        xp = namespace(data, self.previous)
        before = xp.take_along_axis(data, xp.broadcast_to(self.previous, data.shape), -1)
        return self.scales * data - self.lags * before

    def forward(self, x: Array) -> Array:
        return self.whiten(self.inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        lines = jnp.indices(self.out_shape, sparse=True)[:-1]
        spread = (self.scales * jnp.asarray(y)).at[(*lines, self.previous)].add(-self.lags * y)
        return self.inner.adjoint(spread)

    def diagonal(self, weights: Array) -> Array:
        return self.inner.diagonal((self.scales**2 + self.lags**2) * weights)

    def spectrum(self) -> Array | None:
        inner = self.inner.spectrum()
        return None if inner is None else jnp.mean(self.scales**2 + self.lags**2) * inner

    def measured(self) -> Array:
        return self.inner.measured()

    def gain(self) -> float:
        return self.inner.gain()

    def _whitener(self, count: int) -> Sparse:
        size, length = math.prod(self.out_shape), self.out_shape[-1]
        rows = np.arange(size)
        before = np.reshape(self.previous, (-1, size)) + rows // length * length
        values = np.hstack([np.reshape(each, (-1, size)) for each in (self.scales, -self.lags)])
        columns = np.hstack(np.broadcast_arrays(rows, before))
        matrix = from_entries(values, np.tile(rows, 2), columns, (size, size), count)
        matrix.eliminate_zeros()
        return matrix

    def _sparse(self, count: int) -> "Sparse | None":
        inner = self.inner._sparse(count)
        return None if inner is None else self._whitener(count) @ inner

    def _matrix(self) -> Array | None:
        if (inner := self.inner._matrix()) is None:
            return None
        columns = namespace(inner).moveaxis(inner, -1, 0)
        white = self.whiten(columns.reshape(*columns.shape[:-1], *self.out_shape))
        return namespace(white).moveaxis(white.reshape(columns.shape), 0, -1)

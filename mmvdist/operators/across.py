"""Operators on all vectors at once, for covariances that couple them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.operators.algebra import Joined
from mmvdist.operators.base import LinearMap, Operator, Shape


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


class EachVector(Operator, kind="each_vector"):
    """`SideBySide` for operators of one form, which compiles once however many there are.

    Vector l of x has `shape`, and is measured by scales[l] · inner. With `own`, the arrays of
    `inner` are stacked, one for each vector.
    """

    inner: Operator
    scales: Any
    own: bool = eqx.field(static=True)

    def __init__(self, inner: Operator, own: bool, scales: np.ndarray, shape: Shape):
        self.inner, self.own, self.scales, self.is_complex = inner, own, scales, inner.is_complex
        self.in_shape, self.out_shape = (len(scales), *shape), (len(scales), *inner.out_shape)

    def _each(self, function: Callable[..., Array], values: Array, power: int) -> Array:
        """`function` of each vector's operator and value, times its scale to this `power`."""

        def one(items: Any) -> Array:
            inner, scale, value = items
            return scale**power * function(inner or self.inner, value)

        return jax.lax.map(one, (self.inner if self.own else None, self.scales, values))

    def _apart(self, x: Array) -> Array:
        return x.reshape(-1, *self.inner.in_shape)

    def forward(self, x: Array) -> Array:
        return self._each(lambda inner, one: inner.forward(one), self._apart(x), 1)

    def adjoint(self, y: Array) -> Array:
        return self._each(lambda inner, one: inner.adjoint(one), y, 1).reshape(self.in_shape)

    def gram(self, real: bool = False) -> LinearMap:
        def one(inner: Operator, x: Array) -> Array:
            return inner.gram(real)(x)

        return lambda x: self._each(one, self._apart(x), 2).reshape(self.in_shape)

    def diagonal(self, weights: Array) -> Array:
        def one(inner: Operator, weights: Array) -> Array:
            return jnp.broadcast_to(inner.diagonal(weights), inner.in_shape)

        return self._each(one, jnp.full(len(self.scales), weights.mean()), 2).reshape(self.in_shape)


class Mixed(Operator, kind="mixed"):
    """The output of `inner` as (vector, *shape), multiplied by a matrix along the vector axis.

    `matrices` holds one matrix for all entries of `shape`, or one for each entry.
    """

    inner: SideBySide
    matrices: Any  # (entries or 1, vector, vector)

    def __init__(self, inner: SideBySide, matrices: np.ndarray, shape: Shape):
        count = len(inner.parts)
        self.inner, self.matrices = inner, matrices.reshape(-1, count, count)
        self.in_shape, self.out_shape = inner.in_shape, (count, *shape)
        self.is_complex = inner.is_complex or np.iscomplexobj(matrices)

    def _mix(self, matrices: Any, values: Array) -> Array:
        by_entry = values.reshape(self.out_shape[0], -1).T[..., None]
        return jnp.matmul(matrices, by_entry)[..., 0].T

    def forward(self, x: Array) -> Array:
        return self._mix(self.matrices, self.inner.forward(x)).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._mix(self.matrices.conj().mT, y).ravel())

    def diagonal(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, self.out_shape)
        return self.inner.diagonal(self._mix(abs(self.matrices.mT) ** 2, weights).ravel())

    def measured(self) -> np.ndarray:
        return self.inner.measured().reshape(self.out_shape)

    def leverage(self) -> np.ndarray:
        return self.inner.parts[0].leverage()

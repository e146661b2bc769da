"""Finite differences, which make piecewise polynomial signals sparse."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.errors import InputError
from mmvdist.operators.algebra import add, unflatten
from mmvdist.operators.base import LinearMap, Operator, Shape, as_shape


class Difference(Operator):
    """x ↦ `numpy.diff(x, order, axis)` along each axis in turn, flattened and joined.

    There is no wrap-around, so an axis of n entries gives n − order differences. An axis that is
    too short for one gives none.
    """

    order: int = eqx.field(static=True)

    def __init__(self, shape: int | Iterable[int], order: int = 1):
        self.in_shape, self.order, self.is_complex = as_shape(shape), order, False
        if not isinstance(order, int | np.integer) or not 0 < order < max(self.in_shape):
            raise InputError(
                f"differences on shape {self.in_shape} take a whole order from 1 to "
                f"{max(self.in_shape) - 1}, not {order!r}"
            )
        self.out_shape = (sum(map(math.prod, self._shapes.values())),)

    @property
    def _shapes(self) -> dict[int, Shape]:
        shape = self.in_shape
        return {
            axis: (*shape[:axis], n - self.order, *shape[axis + 1 :])
            for axis, n in enumerate(shape)
            if n > self.order
        }

    def split(self, values: Any) -> list[Any]:
        """An output, or one value a row such as θ, cut into an array for each axis."""
        return unflatten(values, list(self._shapes.values()))

    def _by_axis(self, values: Array) -> list[tuple[int, Array]]:
        pieces = self.split(jnp.broadcast_to(values, self.out_shape))
        return list(zip(self._shapes, pieces, strict=True))

    def _spread(self, values: Array, axis: int, power: int = 1) -> Array:
        """The transpose of the differences along `axis`, with each entry raised to `power`."""
        terms = []
        for shift in range(self.order + 1):
            widths = [(0, 0)] * values.ndim
            widths[axis] = (shift, self.order - shift)
            tap = (-1) ** (self.order - shift) * math.comb(self.order, shift)
            terms.append(float(tap**power) * jnp.pad(values, widths))
        return add(terms)

    def forward(self, x: Array) -> Array:
        return jnp.concatenate([jnp.diff(x, self.order, axis).ravel() for axis in self._shapes])

    def adjoint(self, y: Array) -> Array:
        return add(self._spread(piece, axis) for axis, piece in self._by_axis(y))

    def weighted_gram(self, weights: Array) -> LinearMap:
        pieces = self._by_axis(weights)
        return lambda x: add(self._spread(w * jnp.diff(x, self.order, a), a) for a, w in pieces)

    def diagonal(self, weights: Array) -> Array:
        return add(self._spread(piece, axis, 2) for axis, piece in self._by_axis(weights))

    def spectrum(self) -> Array:
        waves = np.meshgrid(*map(np.fft.fftfreq, self.in_shape), indexing="ij", sparse=True)
        powers = [(2 * np.sin(np.pi * waves[axis])) ** (2 * self.order) for axis in self._shapes]
        return jnp.broadcast_to(add(map(jnp.asarray, powers)), self.in_shape)

    def kernel(self) -> np.ndarray:
        polynomials = [
            np.polynomial.legendre.legvander(np.linspace(-1, 1, n), min(self.order, n) - 1).T
            for n in self.in_shape
        ]
        return reduce(np.kron, polynomials).reshape(-1, *self.in_shape)

"""Finite differences, which make piecewise polynomial signals sparse."""

import math
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legvander

from mmvdist.arrays import Array, LinearMap, SameArray, Shape, ShapeLike, add
from mmvdist.errors import InputError
from mmvdist.operators.algebra import unflatten
from mmvdist.operators.base import Operator, Scaled
from mmvdist.operators.sparse import Sparse, from_entries
from mmvdist.parameters import as_shape


class Difference(Operator, kind="difference"):
    """Finite differences: x ↦ `numpy.diff(x, order, axis)` for each axis, flattened and joined.

    At order 1, (A x)[i] = x[i + 1] − x[i]. There is no wrap-around, so an axis of n entries gives
    n − order differences, and an axis that is too short gives none. `split` cuts an output into an
    array for each axis.

    Source: Glaubitz and Gelb (2024), equation 6.5.

    Args:
        shape: The shape of x.
        order: 1 makes piecewise constant signals sparse, 2 piecewise linear ones, and so on.

    Examples:
        >>> ops.Difference(4) @ np.array([1.0, 1.0, 4.0, 4.0])
        array([0., 3., 0.])

        An image gives its differences from row to row, and then those from column to column.

        >>> ops.Difference((2, 2)) @ np.array([[0.0, 1.0], [5.0, 7.0]])
        array([5., 6., 1., 2.])
    """

    order: int = eqx.field(static=True)

    def __init__(self, shape: ShapeLike, order: int = 1):
        self.in_shape, self.order, self.is_complex = as_shape(shape), order, False
        if not isinstance(order, int | np.integer) or not 0 < order < max(self.in_shape):
            raise InputError(
                f"differences on shape {self.in_shape} take a whole order from 1 to "
                f"{max(self.in_shape) - 1}, not {order!r}"
            )
        self.out_shape = (sum(map(math.prod, self._shapes.values())),)

    @property
    def _shapes(self) -> dict[int, Shape]:
        """The shape of the differences along each axis that has any."""
        shape = self.in_shape
        long = [axis for axis, n in enumerate(shape) if n > self.order]
        return {a: (*shape[:a], shape[a] - self.order, *shape[a + 1 :]) for a in long}

    def split(self, values: SameArray) -> list[SameArray]:
        """Cut an output, or an array with one value a row, into an array for each axis."""
        return unflatten(values, list(self._shapes.values()))

    def _by_axis(self, values: Array) -> list[tuple[int, Array]]:
        pieces = self.split(jnp.broadcast_to(values, self.out_shape))
        return list(zip(self._shapes, pieces, strict=True))

    def _padded(self, values: Array, axis: int) -> Array:
        widths = [(0, 0)] * values.ndim
        widths[axis] = (self.order, self.order)
        return jnp.pad(values, widths)

    def _diff(self, values: Array, axis: int) -> Array:
        return jnp.diff(values, self.order, axis)

    def forward(self, x: Array) -> Array:
        return jnp.concatenate([self._diff(x, axis).ravel() for axis in self._shapes])

    def adjoint(self, y: Array) -> Array:
        terms = (self._diff(self._padded(piece, axis), axis) for axis, piece in self._by_axis(y))
        return (-1) ** self.order * add(terms)

    def weighted_gram(self, weights: Array) -> LinearMap:
        # Zero weights cancel the differences that reach past an edge. Padding x once, rather than
        # each term, lets XLA vectorise the stencil, which is three times as fast.
        pieces = self._by_axis((-1) ** self.order * weights)
        padded = [(axis, self._padded(piece, axis)) for axis, piece in pieces]

        def gram(x: Array) -> Array:
            wide = jax.lax.optimization_barrier(jnp.pad(x, self.order))
            inner = slice(self.order, -self.order)

            def along(axis: int) -> Array:
                """x, padded along `axis` only."""
                return wide[tuple(slice(None) if a == axis else inner for a in range(x.ndim))]

            return add(self._diff(w * self._diff(along(axis), axis), axis) for axis, w in padded)

        return gram

    def diagonal(self, weights: Array) -> Array:
        return add(
            math.comb(self.order, shift) ** 2
            * jax.lax.dynamic_slice_in_dim(self._padded(piece, a), shift, self.in_shape[a], a)
            for a, piece in self._by_axis(weights)
            for shift in range(self.order + 1)
        )

    def spectrum(self) -> Array:
        frequency = np.meshgrid(*map(np.fft.fftfreq, self.in_shape), indexing="ij", sparse=True)
        powers = [(2 * np.sin(np.pi * frequency[a])) ** (2 * self.order) for a in self._shapes]
        return jnp.broadcast_to(add(map(jnp.asarray, powers)), self.in_shape)

    def kernel(self) -> np.ndarray:
        """The products of polynomials of degree below `order` along each axis."""
        grids = [np.linspace(-1, 1, n) for n in self.in_shape]
        polynomials = [legvander(grid, min(self.order, len(grid)) - 1).T for grid in grids]
        return reduce(np.kron, polynomials).reshape(-1, *self.in_shape)

    def _sparse(self, count: int) -> "Sparse | None":
        if len(self.in_shape) > 1:
            return None
        taps = np.diff(np.eye(self.order + 1), self.order, axis=0)[0]
        rows, shifts = np.indices((self.out_shape[0], len(taps))).reshape(2, -1)
        shape = self.out_shape[0], self.in_shape[0]
        return from_entries(taps[shifts], rows, rows + shifts, shape, count)


class PolynomialAnnihilation(Scaled, kind="polynomial_annihilation"):
    """An edge detector: x ↦ `Difference(shape, order)` x / C(order − 1, ⌊(order − 1)/2⌋).

    C is the binomial coefficient. The operator maps polynomials of degree below `order` to zero,
    and its largest response to a jump has the jump's height, whatever the order. An image is
    differenced along each axis in turn.

    Source: Archibald, Gelb and Platte (2016), "Image reconstruction from undersampled Fourier data
    using the polynomial annihilation transform", J. Sci. Comput. 67.

    Args:
        shape: The shape of x. The output is flat, as for `Difference`.
        order: The order of the differences, from 1 to one less than the longest axis.

    Examples:
        A parabola gives zeros, and a jump of 4 gives a peak of size 4.

        >>> edges = ops.PolynomialAnnihilation(6, order=3)
        >>> edges @ np.arange(6.0) ** 2
        array([0., 0., 0.])
        >>> edges @ np.array([0.0, 0.0, 0.0, 4.0, 4.0, 4.0])
        array([ 2., -4.,  2.])
    """

    def __init__(self, shape: ShapeLike, order: int = 1):
        super().__init__(Difference(shape, order), 1 / math.comb(order - 1, (order - 1) // 2))

    def split(self, values: SameArray) -> list[SameArray]:
        """Cut an output, or an array with one value a row, into an array for each axis."""
        assert isinstance(self.inner, Difference)
        return self.inner.split(values)

"""Operators made of others: one with gaps in its output, and several stacked."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, LinearMap, Mask, SameArray, Shape, add
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, common_shape, reshaped
from mmvdist.operators.conversion import as_operator
from mmvdist.operators.sparse import Sparse, one_above_another, with_rows_scaled


class Masked(Operator, kind="masked"):
    """x ↦ mask · inner(x), where the entries outside the mask were not measured."""

    inner: Operator
    mask: Array

    def __init__(self, inner: Operator, mask: Mask):
        self.inner, self.mask, self.is_complex = inner, mask, inner.is_complex
        self.in_shape, self.out_shape = inner.in_shape, inner.out_shape

    def forward(self, x: Array) -> Array:
        return self.mask * self.inner.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.mask * y)

    def diagonal(self, weights: Array) -> Array:
        return self.inner.diagonal(self.mask * weights)

    def spectrum(self) -> Array | None:
        inner = self.inner.spectrum()
        return None if inner is None else self.mask.mean(dtype=inner.dtype) * inner

    def measured(self) -> Array:
        return self.mask & self.inner.measured()

    def gain(self) -> float:
        return self.inner.gain()

    def _matrix(self) -> Array | None:
        inner = self.inner._matrix()
        return None if inner is None else inner * self.mask.reshape(*inner.shape[:-1], 1)

    def _sparse(self, count: int) -> "Sparse | None":
        inner = self.inner._sparse(count)
        return None if inner is None else with_rows_scaled(inner, self.mask)


class Joined(Operator):
    """An operator whose output is the outputs of its `parts`, flattened and joined."""

    parts: tuple[Operator, ...]

    def _join(self, parts: Sequence[Operator]) -> None:
        self.parts, self.is_complex = tuple(parts), any(part.is_complex for part in parts)
        self.out_shape = (sum(math.prod(part.out_shape) for part in parts),)

    def split(self, values: SameArray) -> list[SameArray]:
        """Cut an output, or an array with one value a row, into an array for each part."""
        return unflatten(values, [part.out_shape for part in self.parts])

    def _paired(self, values: Array) -> Iterator[tuple[Operator, Array]]:
        """Each part with its piece of `values`, which broadcast to the output."""
        return zip(self.parts, self.split(jnp.broadcast_to(values, self.out_shape)), strict=True)

    def measured(self) -> Array:
        masks = [part.measured() for part in self.parts]
        # A mask is traced under `jit`. Outside it, NumPy saves compiling.
        xp = jnp if any(isinstance(mask, jax.Array) for mask in masks) else np
        each = zip(masks, self.parts, strict=True)
        return xp.concatenate(
            [xp.broadcast_to(mask, part.out_shape).ravel() for mask, part in each]
        )


class Stack(Joined, kind="stack"):
    """x ↦ [A x; B x; ...]: the outputs of several operators on one input, flattened and joined.

    As a sparsifying transform, it makes x sparse under all of its parts at once. `split` cuts an
    output into an array for each part.

    Source: Seeger and Nickisch (2011), section 7.4, stack wavelets and differences in this way.

    Args:
        parts: Operators, or anything that `as_operator` takes, all for one shape of x. A matrix
            fits any shape that has as many entries as it has columns.

    Examples:
        >>> both = ops.Stack([ops.Identity(3), ops.Difference(3)])
        >>> both @ np.array([1.0, 2.0, 5.0])
        array([1., 2., 5., 1., 3.])
        >>> both.split(np.arange(5))
        [array([0, 1, 2]), array([3, 4])]
    """

    def __init__(self, parts: Sequence[Any]):
        operators = [as_operator(part) for part in parts]
        shapes = [part.in_shape for part in operators]
        if not shapes or (shape := common_shape(shapes)) is None:
            raise InputError(f"Stack needs operators that take one shape, and was given {shapes}")
        self.in_shape = shape
        self._join([reshaped(part, shape) for part in operators])

    def forward(self, x: Array) -> Array:
        return jnp.concatenate([part.forward(x).ravel() for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return add(part.adjoint(piece) for part, piece in self._paired(y))

    def gram(self, real: bool = False) -> LinearMap:
        grams = [part.gram(real) for part in self.parts]
        return lambda x: add(gram(x) for gram in grams)

    def weighted_gram(self, weights: Array) -> LinearMap:
        grams = [part.weighted_gram(piece) for part, piece in self._paired(weights)]
        return lambda x: add(gram(x) for gram in grams)

    def diagonal(self, weights: Array) -> Array:
        return add(part.diagonal(piece) for part, piece in self._paired(weights))

    def spectrum(self) -> Array | None:
        spectra = [found for part in self.parts if (found := part.spectrum()) is not None]
        return add(spectra) if len(spectra) == len(self.parts) else None

    def kernel(self) -> np.ndarray | None:
        """An empty basis if some part has no null space. Otherwise the null space is unknown."""
        kernels = (part.kernel() for part in self.parts)
        return next((basis for basis in kernels if basis is not None and not len(basis)), None)

    def _sparse(self, count: int) -> "Sparse | None":
        if count > 1:
            return None
        blocks = [block for part in self.parts if (block := part._sparse(1)) is not None]
        return one_above_another(*blocks) if len(blocks) == len(self.parts) else None


def unflatten(values: Any, shapes: Sequence[Shape]) -> list[Any]:
    """Cut a flat array into arrays of `shapes`."""
    pieces, start = [], 0
    for shape in shapes:
        pieces.append(values[start : start + math.prod(shape)].reshape(shape))
        start += math.prod(shape)
    return pieces

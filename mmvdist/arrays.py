"""The types of arrays, and small formulas that work on NumPy's arrays and on JAX's alike.

This module does not import JAX, so a run that uses only NumPy never waits for it.
"""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = NDArray | jax.Array
else:
    Array = np.ndarray

Scalar: TypeAlias = float | Array  # a number, which under `jax.jit` is an array with no axes
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | Iterable[int]
LinearMap: TypeAlias = Callable[[Array], Array]
SameArray = TypeVar("SameArray", bound=Array)

DENSE_LIMIT = 1024  # up to this many unknowns, dense matrices are cheaper than iterating


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any of `values` is JAX's, and otherwise `numpy`."""
    spaces = (getattr(value, "__array_namespace__", lambda: np)() for value in values)
    return next((space for space in spaces if space is not np), np)


def is_traced(value: object) -> bool:
    """Whether JAX is tracing `value`, which then has no numbers yet."""
    if namespace(value) is np:
        return False
    from jax.core import Tracer

    return isinstance(value, Tracer)


def squared(values: SameArray) -> SameArray:
    """|values|², computed without the square root that `abs` would take."""
    squares = values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2
    return squares  # type: ignore[return-value]


def dot(one: Array, other: Array) -> Array:
    """The real inner product."""
    if (xp := namespace(one, other)) is np:
        return xp.vdot(one, other).real
    if np.iscomplexobj(one):
        return (one.real * other.real + one.imag * other.imag).sum()
    return (one * other).sum()


def ratio(top: Scalar, bottom: SameArray) -> SameArray:
    """top / bottom, and 0 where the bottom is not positive."""
    xp = namespace(top, bottom)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def change(x: Array, previous: Array) -> Array:
    """The largest relative change of any vector, for vectors on the first axis."""
    xp, axes = namespace(x, previous), tuple(range(1, x.ndim))
    size = xp.maximum(squared(x).sum(axes), squared(previous).sum(axes))
    return xp.sqrt(ratio(squared(x - previous).sum(axes), size)).max()


def add(terms: Iterable[SameArray]) -> SameArray:
    """The sum of `terms`. Unlike `sum`, it adds no leading zero to a traced program."""
    return reduce(operator.add, terms)


def as_parts(values: SameArray, axis: int) -> SameArray:
    """Complex `values` as their real and imaginary parts on a new `axis`. Real ones stay."""
    if not np.iscomplexobj(values):
        return values
    return namespace(values).stack([values.real, values.imag], axis)


def from_parts(parts: SameArray, axis: int = 0) -> SameArray:
    """The numbers whose real part, and any imaginary part, lie along `axis`."""
    real, *imaginary = namespace(parts).moveaxis(parts, axis, 0)
    return real + 1j * imaginary[0] if imaginary else real


def principal_axes(samples: NDArray, count: int) -> NDArray:
    """(channel, count): the directions that hold most of `samples` (channel, sample)."""
    return np.linalg.eigh(samples @ samples.conj().T)[1][:, -count:]


def last_axes(rank: int) -> tuple[int, ...]:
    return tuple(range(-rank, 0))


def along_axis(values: SameArray, axis: int, rank: int) -> SameArray:
    """1-D `values`, shaped to broadcast along `axis` of an array with `rank` axes."""
    return values.reshape(-1, *[1] * (rank - axis - 1))  # type: ignore[return-value]


def signs(shape: Shape) -> NDArray:
    """A fixed array of random ±1."""
    return np.random.default_rng(0).integers(0, 2, shape) * 2.0 - 1.0


def random_signs(random: np.random.Generator, shape: Shape) -> NDArray:
    """Random ±1, a byte each."""
    return 2 * random.integers(0, 2, shape, bool).view(np.int8) - 1

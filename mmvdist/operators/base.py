"""Operators: linear maps held as immutable JAX pytrees, with their adjoints and products."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist import operators
from mmvdist.arrays import Array, LinearMap, Shape, signs, squared
from mmvdist.errors import InputError
from mmvdist.operators.sparse import Sparse, with_rows_scaled
from mmvdist.parameters import as_numbers
from mmvdist.precision import precision, working_dtype


class Operator(eqx.Module):
    """A linear map x ↦ A x from arrays of `in_shape` to arrays of `out_shape`.

    `A @ x` applies it, `A @ B` composes, `2 * A` scales, and `A.H` is the adjoint.

    A subclass sets the three fields and writes `forward` in JAX. The other methods are derived
    from `forward`, and may be overridden where there is a faster way. Keep arrays as NumPy fields:
    they pickle in full precision whatever JAX's settings are.

    Source: Ravasi and Vasconcelos (2020), "PyLops: a linear-operator Python library for scalable
    algebra and optimization", SoftwareX 11, describes operators of this matrix-free kind.

    Args:
        in_shape: The shape of x.
        out_shape: The shape of A x.
        is_complex: Whether the matrix A has complex entries. A real A takes complex x too.

    Examples:
        An operator that keeps every second entry. Its derived adjoint puts zeros between them.

        >>> class Decimate(ops.Operator):
        ...     def __init__(self, size):
        ...         self.in_shape, self.out_shape = (size,), ((size + 1) // 2,)
        ...         self.is_complex = False
        ...
        ...     def forward(self, x):
        ...         return x[::2]
        >>> Decimate(4) @ np.array([1.0, 2.0, 3.0, 4.0])
        array([1., 3.])
        >>> Decimate(4).H @ np.array([1.0, 3.0])
        array([1., 0., 3., 0.])
    """

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    _kind: ClassVar[str]
    _is_identity: ClassVar[bool] = False
    _has_circulant_gram: ClassVar[bool] = False  # whether `spectrum` is exactly that of AᴴA
    __array_ufunc__ = None  # makes NumPy hand `array @ operator` to `__rmatmul__`

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        """`kind` names the operator in a store's record of its run, whatever the class's name."""
        super().__init_subclass__(**options)
        cls._kind = kind or cls.__name__

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """A x, for one real or complex JAX array of `in_shape`."""

    def adjoint(self, y: Array) -> Array:
        """Aᴴ y, for one JAX array of `out_shape`."""
        dtype = jnp.result_type(y, 1j) if self.is_complex else y.dtype
        like = jax.ShapeDtypeStruct(self.in_shape, dtype)
        transpose = jax.linear_transpose(lambda x: self.forward(x).astype(dtype), like)
        return transpose(y.astype(dtype).conj())[0].conj()

    def misfit(self, x: Array, y: Array) -> Array:
        """‖y − A x‖²."""
        return squared(y - self.forward(x)).sum()

    # `gram` and `weighted_gram` return functions, so that their set-up is outside a solver's loop.

    def gram(self, real: bool = False) -> LinearMap:
        """x ↦ AᴴA x. With `real`, x is real and only the real part is returned."""
        if real:
            return lambda x: self.gram()(x).real
        return lambda x: self.adjoint(self.forward(x))

    def weighted_gram(self, weights: Array) -> LinearMap:
        """x ↦ Aᴴ diag(weights) A x."""
        return lambda x: self.adjoint(weights * self.forward(x))

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of Aᴴ diag(weights) A, for preconditioning. It broadcasts to `in_shape`.

        This default estimates the mean of the diagonal from one random probe.
        """
        probe = jnp.asarray(signs(self.in_shape), weights.dtype)
        return jnp.sum(weights * squared(self.forward(probe))) / probe.size

    def spectrum(self) -> Array | None:
        """The eigenvalues, in `fftn` order, of a circulant matrix close to AᴴA, if there is one."""
        return None

    def measured(self) -> Array:
        """A mask, true where the output holds a measurement. It broadcasts to `out_shape`."""
        return np.ones((), bool)

    def kernel(self) -> np.ndarray | None:
        """A basis of the null space, as (count, *in_shape), if it is known."""
        return None

    def leverage(self) -> np.ndarray:
        """The leverage of each row, which is the diagonal of A A⁺. This default is its mean."""
        return np.asarray(min(1.0, math.prod(self.in_shape) / math.prod(self.out_shape)))

    def gain(self) -> float:
        """An estimate of the root-mean-square norm of the measured rows."""
        response = (self @ signs(self.in_shape))[np.broadcast_to(self.measured(), self.out_shape)]
        return float(np.sqrt(np.mean(abs(response) ** 2))) if response.size else 0.0

    def to_matrix(self) -> np.ndarray:
        """The dense matrix that acts on flattened arrays, in double precision."""
        size = math.prod(self.in_shape)
        return apply_each(self, np.eye(size).reshape(size, *self.in_shape)).reshape(size, -1).T

    def _matrix(self) -> Array | None:
        """The dense matrix, if the operator holds one. Any axis before its two counts vectors."""
        return None

    def _sparse(self, count: int) -> "Sparse | None":
        """The sparse matrix, if it may be banded: a block for each of `count` stacked operators."""
        return None

    @property
    def _runs_users_code(self) -> bool:
        parts = jax.tree.leaves(vars(self), is_leaf=lambda field: isinstance(field, Operator))
        is_ours = type(self).__module__.startswith("mmvdist.")
        return not is_ours or any(getattr(part, "_runs_users_code", False) for part in parts)

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        if np.shape(other) != self.in_shape:
            raise InputError(
                f"{type(self).__name__} takes arrays of shape {self.in_shape}, not "
                f"{np.shape(other)}: reshape the array, or wrap a matrix in as_operator"
            )
        if isinstance(other, jax.Array):
            return self.forward(other)
        return apply_each(self, np.asarray(other)[None])[0]

    def __rmatmul__(self, other: Any) -> "Operator":
        return operators.as_operator(other) @ self

    def __mul__(self, factor: complex) -> "Operator":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0


class Isometry(Operator):
    """An operator that keeps norms, AᴴA = I: an orthogonal transform or a tight frame."""

    def spectrum(self) -> Array:
        return jnp.ones(())

    def kernel(self) -> np.ndarray:
        return np.zeros((0, *self.in_shape))


class Adjoint(Operator, kind="adjoint"):
    """x ↦ Aᴴ x, where A is `inner`."""

    inner: Operator

    def __init__(self, inner: Operator):
        self.inner, self.is_complex = inner, inner.is_complex
        self.in_shape, self.out_shape = inner.out_shape, inner.in_shape

    def forward(self, x: Array) -> Array:
        return self.inner.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.forward(y)


class Scaled(Operator, kind="scaled"):
    """x ↦ factor · A x, where A is `inner`."""

    inner: Operator
    factor: Array

    def __init__(self, inner: Operator, factor: complex):
        if isinstance(factor, Operator) or np.ndim(factor):
            raise InputError("an operator can be multiplied by one number: compose with @ instead")
        self.inner, self.factor = inner, as_numbers(factor, "an operator's factor")
        self.in_shape, self.out_shape = inner.in_shape, inner.out_shape
        self.is_complex = inner.is_complex or np.iscomplexobj(factor)

    def forward(self, x: Array) -> Array:
        return self.factor * self.inner.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.factor.conj() * y)

    def gram(self, real: bool = False) -> LinearMap:
        # The factor is applied twice, because its square can be out of single precision's range.
        inner, size = self.inner.gram(real), jnp.abs(self.factor)
        return lambda x: size * inner(size * x)

    def weighted_gram(self, weights: Array) -> LinearMap:
        return self.inner.weighted_gram(squared(self.factor) * weights)

    def diagonal(self, weights: Array) -> Array:
        return self.inner.diagonal(squared(self.factor) * weights)

    def spectrum(self) -> Array | None:
        inner = self.inner.spectrum()
        return None if inner is None else squared(self.factor) * inner

    def measured(self) -> Array:
        return self.inner.measured()

    def kernel(self) -> np.ndarray | None:
        return self.inner.kernel() if self.factor else None

    def leverage(self) -> np.ndarray:
        return self.inner.leverage()

    def _matrix(self) -> Array | None:
        inner = self.inner._matrix()
        return None if inner is None else inner * self.factor[..., None, None]

    def _sparse(self, count: int) -> "Sparse | None":
        inner = self.inner._sparse(count)
        return None if inner is None else with_rows_scaled(inner, self.factor)


class Reshaped(Operator, kind="reshaped"):
    """The operator `inner`, with its input and output reshaped in C order."""

    inner: Operator

    def __init__(self, inner: Operator, in_shape: Shape, out_shape: Shape):
        self.inner, self.is_complex = inner, inner.is_complex
        self.in_shape, self.out_shape = in_shape, out_shape

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x.reshape(self.inner.in_shape)).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y.reshape(self.inner.out_shape)).reshape(self.in_shape)

    def diagonal(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, self.out_shape).reshape(self.inner.out_shape)
        inner = self.inner.diagonal(weights)
        return jnp.broadcast_to(inner, self.inner.in_shape).reshape(self.in_shape)

    def measured(self) -> Array:
        return np.broadcast_to(self.inner.measured(), self.inner.out_shape).reshape(self.out_shape)

    def _matrix(self) -> Array | None:
        return self.inner._matrix()

    def _sparse(self, count: int) -> "Sparse | None":
        return self.inner._sparse(count)


def reshaped(operator: Operator, in_shape: Shape, out_shape: Shape | None = None) -> Operator:
    """`operator` between arrays of these shapes. It is wrapped only if a shape changes."""
    out_shape = out_shape or operator.out_shape
    if (in_shape, out_shape) == (operator.in_shape, operator.out_shape):
        return operator
    return Reshaped(operator, in_shape, out_shape)


def common_shape(shapes: Sequence[Shape]) -> Shape | None:
    """The shape that all `shapes` agree on, or None. A flat shape agrees with any of its size."""
    fullest = max(shapes, key=len)
    return fullest if all(shape in (fullest, (math.prod(fullest),)) for shape in shapes) else None


class Product(Operator, kind="product"):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    def __init__(self, outer: Operator, inner: Operator):
        if common_shape([outer.in_shape, inner.out_shape]) is None:
            raise InputError(
                f"{type(outer).__name__} takes shape {outer.in_shape} and {type(inner).__name__} "
                f"gives {inner.out_shape}: they cannot be composed in this order"
            )
        self.outer, self.inner = outer, reshaped(inner, inner.in_shape, outer.in_shape)
        self.in_shape, self.out_shape = inner.in_shape, outer.out_shape
        self.is_complex = outer.is_complex or inner.is_complex

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def gram(self, real: bool = False) -> LinearMap:
        if real:
            return super().gram(real)
        outer = self.outer.gram()
        return lambda x: self.inner.adjoint(outer(self.inner.forward(x)))

    def measured(self) -> Array:
        return self.outer.measured()

    def _sparse(self, count: int) -> "Sparse | None":
        outer, inner = self.outer._sparse(count), self.inner._sparse(count)
        return None if outer is None or inner is None else outer @ inner


def apply_each(operator: Operator, arrays: np.ndarray) -> np.ndarray:
    """`operator` applied along the first axis of a NumPy array, in that array's precision."""
    arrays = arrays.astype(working_dtype(arrays.dtype), copy=False)
    with precision(arrays.dtype):
        return np.array(_apply_each(operator, arrays))


@jax.jit
def _apply_each(operator: Operator, arrays: Array) -> Array:
    return jax.vmap(operator.forward)(arrays)


def apply_real(function: Callable[..., Array], x: Array) -> Array:
    """A linear `function` of real arrays, applied to real or complex x."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(function(x.real), function(x.imag))
    return function(x)

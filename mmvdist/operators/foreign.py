"""SciPy and PyLops operators, called back from compiled code."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, Shape, as_shape


class Foreign(Operator):
    """An object with `shape`, `dtype`, `matvec` and `rmatvec`, and maybe `dims` and `dimsd`."""

    linear: Any = eqx.field(static=True)

    def __init__(self, linear: Any):
        rows, columns = linear.shape
        self.linear, self.is_complex = linear, np.dtype(linear.dtype).kind == "c"
        self.in_shape = as_shape(getattr(linear, "dims", columns))
        self.out_shape = as_shape(getattr(linear, "dimsd", rows))
        try:
            linear.rmatvec(np.zeros(rows, linear.dtype))
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"the LinearOperator has no working adjoint ({error}): give it an rmatvec"
            ) from error

    def forward(self, x: Array) -> Array:
        return self._call(self.linear.matvec, x, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self._call(self.linear.rmatvec, y, self.in_shape)

    def _call(self, function: Any, values: Array, shape: Shape) -> Array:
        if self.is_complex:
            values = values.astype(jnp.result_type(values, 1j))
        elif jnp.iscomplexobj(values):
            # A real operator may drop an imaginary part without a word.
            parts = (self._call(function, part, shape) for part in (values.real, values.imag))
            return jax.lax.complex(*parts)
        # The callback may run on a thread where JAX is in single precision and would round
        # doubles, so the numbers cross as raw words.
        words = jax.ShapeDtypeStruct((np.prod(shape) * values.dtype.itemsize // 4,), np.uint32)
        callback = partial(_on_words, function, values.dtype)
        sent = values.ravel().view(np.uint32)
        found = jax.pure_callback(callback, words, sent, vmap_method="sequential")
        return found.view(values.dtype).reshape(shape)


def _on_words(function: Any, dtype: np.dtype, words: Any) -> np.ndarray:
    found = function(np.array(words).view(dtype))
    return np.ascontiguousarray(found, dtype).ravel().view(np.uint32)

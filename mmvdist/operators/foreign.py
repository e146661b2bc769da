"""Operators that run outside JAX, such as SciPy's and PyLops', called from compiled code."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, LinearMap, Shape
from mmvdist.backends.fourier import call_numpy
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, apply_real
from mmvdist.parameters import as_shape


class Foreign(Operator, kind="foreign"):
    """Wraps an object with `shape`, `dtype`, `matvec`, `rmatvec` and maybe `dims` and `dimsd`.

    One that maps real signals to complex data is linear over the real numbers only. It stands here
    as the complex matrix that it is on real signals.
    """

    linear: Any = eqx.field(static=True)
    takes_real: bool = eqx.field(static=True, compare=False)
    _runs_users_code = True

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
        self.takes_real = _is_real_to_complex(linear)
        self.is_complex |= self.takes_real

    def forward(self, x: Array) -> Array:
        if not self.takes_real:
            return self._call(self.linear.matvec, x, self.out_shape)

        def apply(x: Array) -> Array:
            real, imaginary = x.real.flatten(), x.imag.flatten()
            rest = self.linear.matvec(imaginary) if imaginary.any() else 0
            return self.linear.matvec(real) + 1j * rest

        return call_numpy(apply, self.out_shape, x.astype(jnp.result_type(x, 1j)))

    def adjoint(self, y: Array) -> Array:
        real = self._call(self.linear.rmatvec, y, self.in_shape)
        if not self.takes_real:
            return real
        return real + 1j * self._call(self.linear.rmatvec, -1j * y, self.in_shape)

    def _call(self, function: LinearMap, values: Array, shape: Shape) -> Array:
        def apply(x: Array) -> Array:
            return call_numpy(lambda x: function(x.flatten()), shape, x)

        if self.is_complex:
            return apply(values.astype(jnp.result_type(values, 1j)))
        # Given complex input, a real operator may silently drop the imaginary part.
        return apply_real(apply, values)


def _is_real_to_complex(linear: Any) -> bool:
    """Whether it gives complex data for a real signal, and its adjoint a real signal for those."""
    data = linear.matvec(np.random.default_rng(0).standard_normal(linear.shape[1]))
    return bool(np.imag(data).any() and not np.imag(linear.rmatvec(data * (1 + 1j))).any())

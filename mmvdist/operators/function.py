"""A linear JAX function as an operator."""

import equinox as eqx
import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, LinearMap, ShapeLike
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, apply_real
from mmvdist.parameters import as_shape


def untraceable(rule: str, error: Exception) -> InputError:
    """The refusal of a user's function that raised `error` in JAX, and so broke the `rule`."""
    cause = str(error).partition("\n")[0]
    return InputError(f"{rule}; tracing it gave: {cause}")


class Function(Operator, kind="function"):
    """x ↦ function(x), for a linear function written in JAX. JAX derives its adjoint.

    Source: Frostig, Johnson, Maclaurin, Paszke and Radul (2021), "Decomposing reverse-mode
    automatic differentiation", describes how JAX transposes a linear function.

    Args:
        function: A linear map of one array, in `jax.numpy`. It is traced to find the output's
            shape, and whether it is complex.
        shape: The shape of x.

    Examples:
        The adjoint of a running sum is the running sum from the other end.

        >>> import jax.numpy as jnp
        >>> running_sum = ops.Function(jnp.cumsum, 3)
        >>> running_sum @ np.array([1.0, 2.0, 3.0])
        array([1., 3., 6.])
        >>> running_sum.H @ np.array([1.0, 2.0, 3.0])
        array([6., 5., 3.])
    """

    function: LinearMap = eqx.field(static=True)
    _runs_users_code = True

    def __init__(self, function: LinearMap, shape: ShapeLike):
        self.function, self.in_shape = function, as_shape(shape)
        try:
            output = jax.eval_shape(function, jax.ShapeDtypeStruct(self.in_shape, jnp.float32))
            self.out_shape, self.is_complex = output.shape, jnp.iscomplexobj(output)
            jax.eval_shape(self.adjoint, output)
        except Exception as error:
            rule = "the function must be linear, written in jax.numpy, and take shape"
            raise untraceable(f"{rule} {self.in_shape}", error) from error

    def forward(self, x: Array) -> Array:
        if self.is_complex:
            return self.function(x).astype(jnp.result_type(x, 1j))
        return apply_real(lambda real: self.function(real).astype(real.dtype), x)

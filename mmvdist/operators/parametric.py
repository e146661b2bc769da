"""A forward operator with a few unknown parameters, which `solve` learns."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Array, LinearMap, Shape, is_traced
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.operators.conversion import as_operator
from mmvdist.operators.function import untraceable
from mmvdist.operators.sparse import Sparse
from mmvdist.parameters import as_numbers
from mmvdist.precision import precision

MOST_PARAMETERS = 100  # each costs one more solve in every round
Tree = TypeVar("Tree")


class Parametric(Operator, kind="parametric"):
    """x ↦ make(parameters) x, where the parameters are unknown: a blur's width, a gain, a shift.

    They have a Gaussian prior. `solve` learns them by the evidence before its method runs, and the
    result has `forward_parameters` and `forward_parameters_std`. One operator shares its
    parameters among all vectors of a problem, and in a list each vector learns its own. Anywhere
    else it acts as `make(guess)`.

    Source: MacKay (1992), "Bayesian interpolation", on the evidence for a model's parameters.

    Args:
        make: Gives an operator or a matrix, for an array of the shape of `guess`. JAX traces it, so
            write it in `jax.numpy`, and keep all shapes independent of the parameters.
        guess: The prior mean, where the search starts. It finds the nearest optimum.
        std: The prior standard deviation: one number, or one for each parameter. A parameter
            with 0 is known.

    Examples:
        A blur whose width is about 1.

        >>> import jax.numpy as jnp
        >>> def blur(width):
        ...     kernel = jnp.exp(-0.5 * (jnp.arange(-8, 9) / width) ** 2)
        ...     return ops.Convolution(kernel / kernel.sum(), 60)
        >>> steps = np.repeat([0.0, 2, 1, 3, 0], 12)
        >>> y = blur(2.0) @ steps + 0.01 * np.random.default_rng(0).normal(size=(3, 60))
        >>> problem = mmv.Problem(y, ops.Parametric(blur, 1.0, 1.0), ops.Difference(60))
        >>> round(mmv.solve(problem)["forward_parameters"].item(), 1)
        2.0
    """

    parameters: Array  # flat
    std: Array
    owner: Array  # the row of the problem's table of parameters that it reads
    make: Callable[[Array], Any] = eqx.field(static=True)
    parameter_shape: Shape = eqx.field(static=True)
    _runs_users_code = True

    def __init__(self, make: Callable[[Any], Any], guess: ArrayLike, std: ArrayLike):
        guess, std = _checked_prior(guess, std)
        self.parameters, self.std, self.owner = guess.ravel(), std.ravel(), np.zeros((), np.int32)
        self.make, self.parameter_shape = make, guess.shape
        try:
            first = self._at(self.parameters)
            self.in_shape, self.out_shape = first.in_shape, first.out_shape
            self.is_complex = first.is_complex
            jax.eval_shape(lambda p: self._at(p).forward(jnp.zeros(self.in_shape)), guess.ravel())
        except InputError:
            raise
        except Exception as error:
            raise untraceable(
                f"make must take parameters of shape {guess.shape}, and build an operator of them "
                "in jax.numpy",
                error,
            ) from error
        if nodes(first):
            raise InputError("make gives another Parametric: put all parameters into one")

    def _at(self, parameters: Array) -> Operator:
        if is_traced(parameters):
            return as_operator(self.make(parameters.reshape(self.parameter_shape)))
        with precision(np.dtype(float)), jax.ensure_compile_time_eval():
            return as_operator(self.make(jnp.asarray(parameters).reshape(self.parameter_shape)))

    @property
    def present(self) -> Operator:
        """The operator at the present parameters. Those of several vectors give a stacked one."""
        if self.parameters.ndim == 1:
            return self._at(self.parameters)
        each = [self._at(own) for own in self.parameters]
        tree, leaves = jax.tree.structure(each[0]), map(jax.tree.leaves, each)
        return jax.tree.unflatten(tree, [np.stack(own) for own in zip(*leaves, strict=True)])

    def forward(self, x: Array) -> Array:
        return self.present.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.present.adjoint(y)

    def gram(self, real: bool = False) -> LinearMap:
        return self.present.gram(real)

    def diagonal(self, weights: Array) -> Array:
        return self.present.diagonal(weights)

    def spectrum(self) -> Array | None:
        return self.present.spectrum()

    def measured(self) -> Array:
        return self.present.measured()

    def gain(self) -> float:
        return self.present.gain()

    def _matrix(self) -> Array | None:
        return self.present._matrix()

    def _sparse(self, count: int) -> "Sparse | None":
        return self.present._sparse(count)


def _checked_prior(guess: ArrayLike, std: ArrayLike) -> tuple[NDArray, NDArray]:
    mean, spread = as_numbers(guess, "guess"), as_numbers(std, "std")
    if np.iscomplexobj(mean) or np.iscomplexobj(spread):
        raise InputError("parameters are real: give a complex one as its two parts")
    if not 0 < mean.size <= MOST_PARAMETERS:
        raise InputError(f"guess has {mean.size} parameters: give from 1 to {MOST_PARAMETERS}")
    if spread.shape not in ((), mean.shape, mean.shape[-1:]) or (spread < 0).any():
        raise InputError(
            f"std must not be negative, and be one number or have the shape {mean.shape} of guess"
        )
    return mean.astype(float), np.broadcast_to(spread, mean.shape).astype(float)


def _is_parametric(node: object) -> bool:
    return isinstance(node, Parametric)


def nodes(operator: object) -> list[Parametric]:
    """Those that `operator` is made of."""
    return list(filter(_is_parametric, jax.tree.leaves(operator, is_leaf=_is_parametric)))


def _with_each(operator: Tree, change: Callable[[Parametric], Parametric]) -> Tree:
    def changed(node: Any) -> Any:
        return change(node) if _is_parametric(node) else node

    return jax.tree.map(changed, operator, is_leaf=_is_parametric)


def owned_by(operator: Operator, row: int) -> Operator:
    owner = np.array(row, np.int32)
    return _with_each(operator, lambda node: eqx.tree_at(lambda n: n.owner, node, owner))


def with_parameters(operator: Tree, table: Array) -> Tree:
    """`operator` with each `Parametric` in it at its own row of the `table`."""
    return _with_each(
        operator, lambda node: eqx.tree_at(lambda n: n.parameters, node, table[node.owner])
    )

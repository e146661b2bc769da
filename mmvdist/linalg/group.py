"""Vectors of one problem that are alike enough to be solved by one compiled function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.operators.base import DENSE_LIMIT, Operator, Shape, squared

# From this many unknowns, one vector at a time stays in the cache and beats all at once.
IN_TURN = 2**13


class Group(eqx.Module):
    """y = forward(x) + white noise, for consecutive vectors whose operators have one structure.

    Arrays have the group's vectors on their first axis. A sum "over components" counts a complex
    number as two real ones. Vectors that a covariance couples are held as one long vector, or are
    rotated apart; `energy`, `pool`, `signal` and `signal_variance` hide the difference.
    """

    y: Any  # zero where nothing was measured
    noise: Any  # the variance of one real component; 1 if it is unknown
    counts: Any  # how many real numbers were measured
    index: Any  # which of the problem's vectors these are
    forward: Operator  # if `own_forward`, its arrays are stacked, one a vector: use `map`
    transform: Operator
    own_forward: bool = eqx.field(static=True)
    own_transform: bool = eqx.field(static=True)
    alike: bool = eqx.field(static=True)  # all have the same operators and noise
    real: bool = eqx.field(static=True)  # x is real
    noise_known: bool = eqx.field(static=True)
    stacked: bool = eqx.field(static=True, default=False)
    rotation: Any = None  # the problem's vectors from the group's
    gram: Any = None  # the dense FᴴF of small problems: one, or one a vector
    extras: Any = None  # a source's own pytree, which the engine leaves alone

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        forward: Operator | Sequence[Operator],
        transform: Operator | Sequence[Operator],
        noise: Any,
        *,
        first: int = 0,
        real: bool = False,
        **rest: Any,
    ) -> "Group":
        """The vectors `first`, `first` + 1, ... in the data's units. `noise` is None if unknown."""
        forwards, transforms = (_distinct(each) for each in (forward, transform))
        is_complex = np.iscomplexobj(y) or forwards[0].is_complex
        measured = np.stack([np.broadcast_to(f.measured(), y.shape[1:]) for f in forwards])
        counts = np.array([np.count_nonzero(mask) * (1 + is_complex) for mask in measured])
        variances = np.broadcast_to(np.asarray(1.0 if noise is None else noise, float), len(y))
        return cls(
            y=(y * measured).astype(np.result_type(y, 1j) if is_complex else y.dtype, copy=False),
            noise=variances,
            counts=np.broadcast_to(counts.astype(float), len(y)),
            index=np.arange(first, first + len(y), dtype=np.int32),
            forward=_stack(forwards),
            transform=_stack(transforms),
            own_forward=len(forwards) > 1,
            own_transform=len(transforms) > 1,
            alike=len(forwards) == len(transforms) == len(set(variances)) == 1,
            real=real or not is_complex,
            noise_known=noise is not None,
            **rest,
        )

    @property
    def count(self) -> int:
        return len(self.y)

    @property
    def shape(self) -> Shape:
        """The shape of one vector of the problem."""
        return self.forward.in_shape[self.stacked :]

    @property
    def rows(self) -> Shape:
        """The shape of the shared weights."""
        return self.transform.out_shape[self.stacked :]

    @property
    def small(self) -> bool:
        return math.prod(self.forward.in_shape) <= DENSE_LIMIT

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(forward, transform, *items)` for each vector, stacked. For use under `jit`."""
        one, inputs = self._one(function), self._inputs(arrays)
        if math.prod(self.forward.in_shape) < IN_TURN:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs)

    def _inputs(self, arrays: Any) -> Any:
        forward = self.forward if self.own_forward else None
        return forward, self.transform if self.own_transform else None, arrays

    def _one(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        def one(inputs: Any) -> Any:
            forward, transform, items = inputs
            return function(forward or self.forward, transform or self.transform, *items)

        return one

    def single(self, place: Any) -> "Group":
        """The group of just the vector at `place`."""

        def pick(tree: Any, own: bool, keep_axis: bool = False) -> Any:
            take = (lambda a: a[place][None]) if keep_axis else (lambda a: a[place])
            return jax.tree.map(take, tree) if own else tree

        y, noise, counts, index = pick((self.y, self.noise, self.counts, self.index), True, True)
        return replace(
            self,
            y=y,
            noise=noise,
            counts=counts,
            index=index,
            forward=pick(self.forward, self.own_forward),
            transform=pick(self.transform, self.own_transform),
            gram=pick(self.gram, self.own_forward, True),
            own_forward=False,
            own_transform=False,
            alike=True,
        )

    def project(self, x: Array) -> Array:
        """`x` among the unknowns: its real part if they are real, and complex if not."""
        return x.real if self.real else x.astype(jnp.result_type(x, 1j))

    def adjoint(self, data: Array) -> Array:
        """Fᴴ data, as unknowns."""
        return self.map(lambda forward, _, one: self.project(forward.adjoint(one)), data)

    def backproject(self) -> Array:
        """The multiple of Fᴴ y that fits the data best: for Fourier data, the zero-filled image."""

        def one(forward: Operator, _: Operator, back: Array) -> Array:
            return back * ratio(squared(back).sum(), squared(forward.forward(back)).sum())

        return self.map(one, self.adjoint(self.y))

    def coefficients(self, x: Array) -> Array:
        """R x, for each vector."""
        return self.map(lambda _, transform, one: transform.forward(one), x)

    def pool(self, values: Array) -> Array:
        """The sum over vectors of an array with one value a row and vector."""
        return values.reshape(-1, *self.rows).sum(0)

    def energy(self, x: Array) -> Array:
        """Σ_l |R x_l|², one number a row."""
        one = self._one(lambda _, transform, vector: squared(transform.forward(vector)))
        if math.prod(self.forward.in_shape) < IN_TURN:
            return self.pool(jax.vmap(one)(self._inputs((x,))))
        # A running sum, so that the coefficients of all vectors are never held at once.
        start = jnp.zeros(self.transform.out_shape)
        return self.pool(
            jax.lax.scan(lambda s, v: (s + one(v), None), start, self._inputs((x,)))[0]
        )

    def misfit(self, x: Array) -> Array:
        """‖y − F x‖² / noise, for each vector."""
        squares = self.map(lambda f, _, one, y: f.misfit(one, y), x, self.y)
        return squares / self.noise

    def signal(self, x: Any) -> np.ndarray:
        """`x` as the problem's vectors, (vector, *shape)."""
        x = np.asarray(x).reshape(-1, *self.shape)
        return x if self.rotation is None else np.tensordot(self.rotation, x, 1)

    def signal_variance(self, variance: Any) -> np.ndarray:
        """The variance of `signal(x)`, from that of `x`."""
        variance = np.asarray(variance).reshape(-1, *self.shape)
        if self.rotation is None:
            return variance
        return np.tensordot(squared(np.asarray(self.rotation)), variance, 1)


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where the bottom is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def change(x: Array, previous: Array) -> Array:
    """The largest relative change of any vector."""
    axes = tuple(range(1, x.ndim))
    size = jnp.maximum(squared(x).sum(axes), squared(previous).sum(axes))
    return jnp.sqrt(ratio(squared(x - previous).sum(axes), size)).max()


def structure(operator: Operator) -> Any:
    """What operators must have in common to be stacked into a group."""
    leaves, tree = jax.tree.flatten(operator)
    return tree, [np.shape(leaf) for leaf in leaves]


def same(one: Operator, other: Operator) -> bool:
    return one is other or (
        structure(one) == structure(other)
        and all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
    )


def _distinct(operators: Operator | Sequence[Operator]) -> Sequence[Operator]:
    if isinstance(operators, Operator):
        return [operators]
    return operators[:1] if all(same(each, operators[0]) for each in operators) else operators


def _stack(operators: Sequence[Operator]) -> Operator:
    if len(operators) == 1:
        return operators[0]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *operators)

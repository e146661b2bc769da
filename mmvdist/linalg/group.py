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

from mmvdist.linalg.ratios import ratio
from mmvdist.operators.base import DENSE_LIMIT, Operator, Shape, squared
from mmvdist.operators.real_imag import RealImag

# From this many unknowns, one vector at a time stays in the cache and beats all at once.
IN_TURN = 2**13
_BY_VECTOR = ("y", "noise_variance", "counts", "index", "back", "probes")


class HostOnly:
    """A `value` that travels with a group, and that compiled functions do not see."""

    def __init__(self, value: Any = None):
        self.value = value


jax.tree_util.register_pytree_node(HostOnly, lambda _: ((), None), lambda *_: HostOnly())


class Group(eqx.Module):
    """Consecutive vectors of one problem, y = F x + white noise, whose operators are of one form.

    A worker holds its vectors as one or more groups. Arrays have the group's vectors on their first
    axis, and are in working units. `y`, `noise_variance` and `index` are public, as are `measure`,
    `adjoint`, `backproject`, `coefficients`, `energy` and `misfit`. Call those under `jax.jit`,
    with the group as an argument.
    """

    y: Any  # zero where nothing was measured
    noise_variance: Any  # of one real component; 1 if it is unknown
    counts: Any  # how many real numbers were measured
    index: Any  # which of the problem's vectors these are
    forward: Operator  # if `own_forward`, its arrays are stacked, one a vector: use `map`
    transform: Operator
    shape: Shape = eqx.field(static=True)  # of one signal, as the user sees it
    own_forward: bool = eqx.field(static=True)
    own_transform: bool = eqx.field(static=True)
    alike: bool = eqx.field(static=True)  # all have the same operators and noise
    real: bool = eqx.field(static=True)  # x is real
    noise_known: bool = eqx.field(static=True)
    # Signals that the noise, the prior or the operator couples are either stacked on the first
    # axis of one long vector, or rotated apart. `energy`, `pool` and `signal` hide the difference.
    stacked: bool = eqx.field(static=True, default=False)
    rotation: Any = None  # the problem's vectors from the group's
    # What was taken out of the problem's vectors, in the transform's null space. An offset in the
    # data would otherwise pass for signal in every scale and stopping rule.
    offset: Any = None
    # What a problem may know of itself, as a scan does.
    noise_is_bound: bool = eqx.field(static=True, default=False)  # the noise may be less
    nearly_real: bool = eqx.field(static=True, default=False)  # F holds the smooth phase of x
    presenter: Any = None  # a `methods.presenter.Presenter`, if x is not itself the result
    # What `Method.prepare` computes once for all rounds.
    back: Any = None  # Fᴴ y
    gram: Any = None  # the dense FᴴF of small problems: one, or one a vector
    probes: Any = None  # the fixed `WhiteNoise` that estimates variances, as (vector, probe, ...)
    dense_systems: Any = None  # for the block methods
    data_space: Any = None  # a `DataSpace`, for the methods that work there
    joint: Any = None  # for a prior that couples the vectors: all of them as a group of one
    on_cpu: Any = None  # a `HostOnly` with what `methods.cpu` has prepared
    fold: Any = None  # during cross-validation: a `methods.held_out.Fold`

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        forward: Operator | Sequence[Operator],
        transform: Operator | Sequence[Operator],
        noise_variance: Any,
        *,
        first: int = 0,
        real: bool = False,
        stacked: bool = False,
    ) -> "Group":
        """The vectors `first`, `first` + 1, ... An unknown `noise_variance` is None."""
        forwards, transforms = _distinct(forward), _distinct(transform)
        is_complex = np.iscomplexobj(y) or forwards[0].is_complex
        measured = np.stack([np.broadcast_to(f.measured(), y.shape[1:]) for f in forwards])
        counts = [np.count_nonzero(mask) * (2 if is_complex else 1) for mask in measured]
        variances = np.asarray(1.0 if noise_variance is None else noise_variance, float)
        return cls(
            y=(y * measured).astype(np.result_type(y, 1j) if is_complex else y.dtype, copy=False),
            noise_variance=np.broadcast_to(variances, len(y)),
            counts=np.broadcast_to(np.array(counts, float), len(y)),
            index=np.arange(first, first + len(y), dtype=np.int32),
            forward=_stack(forwards),
            transform=_stack(transforms),
            shape=forwards[0].in_shape[1:] if stacked else forwards[0].in_shape,
            own_forward=len(forwards) > 1,
            own_transform=len(transforms) > 1,
            alike=len(forwards) == len(transforms) == len(np.unique(variances)) == 1,
            real=real or not is_complex,
            noise_known=noise_variance is not None,
            stacked=stacked,
        )

    @property
    def count(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Shape:
        """The shape of the shared weights."""
        return self.transform.out_shape[1:] if self.stacked else self.transform.out_shape

    @property
    def unknowns(self) -> int:
        """How many real numbers x has."""
        return self.count * math.prod(self.forward.in_shape) * (1 if self.real else 2)

    @property
    def complex_rows(self) -> bool:
        return self.transform.is_complex or not self.real

    @property
    def components(self) -> int:
        """How many real numbers of R x share one weight."""
        signals = self.count * (self.transform.out_shape[0] if self.stacked else 1)
        return signals * (2 if self.complex_rows else 1)

    @property
    def small(self) -> bool:
        return math.prod(self.forward.in_shape) <= DENSE_LIMIT

    @property
    def _holds_parts(self) -> bool:
        """Whether x holds complex signals as real and imaginary parts, on its second axis."""
        return isinstance(self.forward, RealImag) and self.shape != self.forward.in_shape

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(forward, transform, *items)` for each vector, stacked. For use under `jit`."""
        one, inputs = self._one(function), self._inputs(arrays)
        if math.prod(self.forward.in_shape) < IN_TURN:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs)

    def _inputs(self, arrays: Any) -> Any:
        """All that differs from vector to vector. None stands for an operator that all share."""
        forward = self.forward if self.own_forward else None
        transform = self.transform if self.own_transform else None
        return forward, transform, arrays

    def _one(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        """`function` as a function of one vector's part of `_inputs`."""

        def one(inputs: Any) -> Any:
            forward, transform, items = inputs
            return function(forward or self.forward, transform or self.transform, *items)

        return one

    def single(self, place: Any) -> "Group":
        """The group of just the vector at `place`."""

        def pick(operator: Operator, own: bool) -> Operator:
            return jax.tree.map(lambda values: values[place], operator) if own else operator

        arrays = {name: vars(self)[name] for name in _BY_VECTOR}
        if self.own_forward:
            arrays["gram"] = self.gram
        return replace(
            self,
            **jax.tree.map(lambda values: values[place][None], arrays),
            forward=pick(self.forward, self.own_forward),
            transform=pick(self.transform, self.own_transform),
            own_forward=False,
            own_transform=False,
            alike=True,
        )

    def project(self, x: Array) -> Array:
        """`x` among the unknowns: its real part if they are real, and complex if not."""
        return x.real if self.real else x.astype(jnp.result_type(x, 1j))

    def measure(self, x: Array) -> Array:
        """F x, for each vector."""
        return self.map(lambda forward, _, one: forward.forward(one), x)

    def adjoint(self, data: Array) -> Array:
        """Fᴴ data, as unknowns."""
        return self.map(lambda forward, _, one: self.project(forward.adjoint(one)), data)

    def backproject(self) -> Array:
        """The multiple of Fᴴ y that fits the data best: for Fourier data, the zero-filled image."""

        def one(forward: Operator, _: Operator, back: Array) -> Array:
            return back * ratio(squared(back).sum(), squared(forward.forward(back)).sum())

        return self.map(one, self.adjoint(self.y) if self.back is None else self.back)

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
        zeros, inputs = jnp.zeros(self.transform.out_shape), self._inputs((x,))
        total, _ = jax.lax.scan(lambda total, vector: (total + one(vector), None), zeros, inputs)
        return self.pool(total)

    def misfit(self, x: Array) -> Array:
        """‖y − F x‖² / noise_variance, for each vector."""
        squares = self.map(lambda f, _, one, y: f.misfit(one, y), x, self.y)
        return squares / self.noise_variance

    def signal(self, x: Any) -> np.ndarray:
        """`x` as the problem's vectors, (vector, *shape)."""
        x = np.asarray(x)
        if self._holds_parts:
            x = x[:, 0] + 1j * x[:, 1]
        x = x.reshape(-1, *self.shape)
        return x if self.rotation is None else np.tensordot(self.rotation, x, 1)

    def from_signal(self, signal: np.ndarray) -> np.ndarray:
        """The inverse of `signal`."""
        if self.rotation is not None:
            signal = np.tensordot(np.linalg.inv(self.rotation), signal, 1)
        if self._holds_parts:
            signal = signal.reshape(self.count, -1)
            signal = np.stack([signal.real, signal.imag], 1)
        return signal.reshape(self.count, *self.forward.in_shape)

    def with_offset(self, signal: Any) -> Any:
        """The problem's vectors `signal`, with any `offset` added back."""
        return signal if self.offset is None else signal + self.offset

    def signal_variance(self, variance: Any) -> np.ndarray:
        """The variance of `signal(x)`, from that of `x`."""
        variance = np.asarray(variance).reshape(-1, *self.shape)
        if self.rotation is None:
            return variance
        return np.tensordot(squared(np.asarray(self.rotation)), variance, 1)


def structure(operator: Operator) -> Any:
    """What operators must have in common to be stacked into a group."""
    leaves, tree = jax.tree.flatten(operator)
    return tree, [np.shape(leaf) for leaf in leaves]


def same(one: Operator, other: Operator) -> bool:
    """Whether two operators have one structure and equal arrays."""
    if one is other:
        return True
    arrays_equal = map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other))
    return structure(one) == structure(other) and all(arrays_equal)


def _distinct(operators: Operator | Sequence[Operator]) -> Sequence[Operator]:
    """A list of one operator if all vectors have the same, and otherwise one for each vector."""
    if isinstance(operators, Operator):
        return [operators]
    return operators[:1] if all(same(each, operators[0]) for each in operators) else operators


def _stack(operators: Sequence[Operator]) -> Operator:
    """Operators of one `structure` as one with stacked arrays. A single one stays as it is."""
    if len(operators) == 1:
        return operators[0]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *operators)

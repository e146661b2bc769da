"""Vectors of one problem that are alike enough to be solved by one compiled function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import DENSE_LIMIT, Array, Shape, namespace, ratio, squared
from mmvdist.checks import residuals
from mmvdist.checks.residuals import Checks, Residuals
from mmvdist.linalg.layout import is_banded
from mmvdist.messages import ProblemInfo
from mmvdist.noise.level import KNOWN, UNKNOWN, Noise
from mmvdist.noise.model import Whitening
from mmvdist.operators.base import Operator
from mmvdist.operators.parametric import with_parameters
from mmvdist.operators.whitened import Whitened
from mmvdist.outputs import Outputs, OutputsWithErrors
from mmvdist.survey import Survey

# From this many unknowns, one vector at a time stays in the cache and beats all at once.
IN_TURN = 2**13
FEW = 256  # measurements, which are few however many unknowns there are
MOST_ENTRIES = 5e7  # in all the matrices of a group that is solved in the data's space
Kind = TypeVar("Kind", bound="Group")


def keep_on_host(*kinds: type) -> None:
    """Let objects of these classes travel with a group, unseen by compiled functions."""
    for kind in kinds:
        jax.tree_util.register_pytree_node(kind, lambda _: ((), None), lambda *_: None)


keep_on_host(Outputs, OutputsWithErrors, Checks)


class Group(eqx.Module):
    """Consecutive vectors of one problem, y = F x + white noise, whose operators are of one form.

    A worker holds its vectors as one or more groups. Arrays have the group's vectors on their first
    axis, and are in working units. `y`, `noise_variance` and `index` are public, as are `measure`,
    `adjoint`, `backproject`, `coefficients`, `energy` and `misfit`. To use those under `jax.jit`,
    pass the group as an argument.
    """

    y: Array  # zero where nothing was measured
    noise_variance: Array  # of one real component; 1 if it is unknown
    counts: Array  # how many real numbers were measured
    index: Array  # which of the problem's vectors these are
    forward: Operator  # if `own_forward`, its arrays are stacked, one a vector: use `map`
    transform: Operator
    shape: Shape = eqx.field(static=True)  # of one signal, as the user sees it
    own_forward: bool = eqx.field(static=True)
    own_transform: bool = eqx.field(static=True)
    alike: bool = eqx.field(static=True)  # all have the same operators and noise
    real: bool = eqx.field(static=True)  # x is real
    noise: Noise = eqx.field(static=True)
    # Signals that the noise, the prior or the operator couples are either stacked on the first
    # axis of one long vector, or rotated apart. `energy`, `pool` and `signal` hide the difference.
    stacked: bool = eqx.field(static=True, default=False)
    rotation: Array | None = None  # the problem's vectors from the group's
    # What was taken out of the problem's vectors, in the transform's null space. An offset in the
    # data would otherwise pass for signal in every scale and stopping rule.
    offset: Array | None = None
    outputs: Outputs = eqx.field(default_factory=Outputs)
    checks: Checks = eqx.field(default_factory=Checks)

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        forward: Operator | Sequence[Operator],
        transform: Operator | Sequence[Operator],
        noise_variance: ArrayLike | None,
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
            noise=UNKNOWN if noise_variance is None else KNOWN,
            stacked=stacked,
        )

    def extended(self, kind: type[Kind], **more: object) -> Kind:
        """These vectors as a subclass of `Group`, which adds what a method has prepared."""
        own = {field.name: getattr(self, field.name) for field in fields(Group)}
        return kind(**own | more)  # type: ignore[arg-type]

    def survey(self) -> Survey:
        distinct = range(self.count if self.own_forward else 1)
        squared_gain = np.mean([self.single(place).forward.gain() ** 2 for place in distinct])
        layout = partial(
            ProblemInfo,
            shape=self.shape,
            rows=self.rows,
            leverage=self.single(0).transform.leverage(),
            real=self.real,
            coupled=self.stacked or self.rotation is not None,
            noise=self.noise,
            exact=self.small,
            dtype=np.dtype(float) if self.small else np.finfo(self.y.dtype).dtype,
        )
        return Survey.of_data(self.y, self.counts, self.noise_variance)._replace(
            squared_gain=float(squared_gain) * self.count,
            silent=0 if self.rotation is None else len(self.rotation) - self.count,
            data_shapes=frozenset([self.y.shape[1:]]),
            components=self.components,
            unknowns=self.count * math.prod(self.forward.in_shape) * (1 if self.real else 2),
            needs_own_space=not self._suits_data_space(),
            has_wide_rows=not is_banded(self),
            layout=layout,
        )

    def _suits_data_space(self) -> bool:
        """Whether x is sparse itself, and measured by matrices that are wide or small."""
        rows, columns = math.prod(self.forward.out_shape), math.prod(self.forward.in_shape)
        entries = rows * columns * (1 if self.alike else self.count)
        fits = rows <= min(max(columns, FEW), DENSE_LIMIT) and entries <= MOST_ENTRIES
        return fits and self.transform._is_identity and self.matrices() is not None

    def matrices(self) -> NDArray | None:
        """Those of a dense forward operator, or None: one for all vectors, or one for each."""
        matrix = jax.tree.map(np.asarray, self.forward)._matrix()
        return None if matrix is None else matrix.reshape(-1, *matrix.shape[-2:])

    def normalised(self, info: ProblemInfo) -> Self:
        """These vectors in working units, on the device."""
        forward = self.forward
        if info.x_scale != info.y_scale:
            gain = info.x_scale / info.y_scale
            # If each vector has its own operator, all arrays need the vectors on their first axis.
            factors = np.full(self.count if self.own_forward else (), gain)
            forward = eqx.tree_at(lambda scaled: scaled.factor, forward * gain, factors)
        y = self.y.astype(np.result_type(info.dtype, self.y.dtype), copy=False) / info.y_scale
        variance = self.noise_variance / (info.y_scale**2 if self.noise.is_stated else 1)
        offset = None if self.offset is None else self.offset / info.x_scale
        group = replace(self, y=y, noise_variance=variance, forward=forward, offset=offset)
        return replace(jax.device_put(group), outputs=self.outputs, checks=self.checks)

    def with_parameters(self, table: Array) -> Self:
        """These vectors with each `Parametric` operator at its row of the `table`."""
        return replace(self, forward=with_parameters(self.forward, jnp.asarray(table)))

    def with_outputs(self, outputs: Outputs) -> Self:
        return replace(self, outputs=outputs)

    def with_errors(self, errors: NDArray) -> Self:
        """With error bars that allow for `errors` (source, vector, *shape) of the signals."""
        return self.with_outputs(OutputsWithErrors(errors))

    def whitened(self, whitening: Whitening) -> "Group":
        """W y = W F x + white noise, for the W that `whitening` describes."""
        scales, lags, previous = whitening.arrays(self.measured())
        real_type = np.finfo(self.y.dtype).dtype
        y, forward = jax.tree.map(np.asarray, (self.y, self.forward))
        arrays = scales.astype(real_type), lags.astype(real_type), previous
        return replace(self, y=y, forward=forward).whitened_by(*arrays)

    def whitened_by(self, *arrays: Array) -> "Group":
        """The same for the arrays of `Whitened`, whose first axis is for each vector or for all."""
        forward, own = self.forward, self.own_forward or len(arrays[0]) > 1
        if own and not self.own_forward:
            xp = namespace(*arrays)
            forward = jax.tree.map(lambda a: xp.broadcast_to(a, (self.count, *a.shape)), forward)
        white = Whitened(forward, *(array if own else array[0] for array in arrays))
        y, alike = white.whiten(self.y), self.alike and not own
        return self.extended(Group, y=y, forward=white, own_forward=own, alike=alike)

    def measured(self) -> NDArray:
        """A mask of the data that were measured. If all vectors have the same, it has just one."""
        mask = np.asarray(jax.tree.map(np.asarray, self.forward).measured())
        return np.broadcast_to(mask, self.y.shape if self.own_forward else (1, *self.y.shape[1:]))

    @property
    def count(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Shape:
        """The shape of the shared weights."""
        return self.transform.out_shape[1:] if self.stacked else self.transform.out_shape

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

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(forward, transform, *items)` for each vector, stacked. For use under `jit`."""
        one, inputs = self._by_vector(function, arrays)
        if math.prod(self.forward.in_shape) < IN_TURN:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs)

    def _by_vector(self, function: Callable[..., Any], arrays: tuple) -> tuple[Callable, tuple]:
        """`function` as one of a single argument, and those arguments stacked by vector."""

        def one(inputs: tuple) -> Any:
            forward, transform, items = inputs
            return function(forward or self.forward, transform or self.transform, *items)

        # None stands for an operator that all vectors share.
        forward = self.forward if self.own_forward else None
        return one, (forward, self.transform if self.own_transform else None, arrays)

    def single(self, place: int) -> Self:
        """The group of just the vector at `place`."""

        def pick(operator: Operator, own: bool) -> Operator:
            return jax.tree.map(lambda values: values[place], operator) if own else operator

        return replace(
            self,
            **jax.tree.map(lambda values: values[place][None], self._vectors_arrays()),
            forward=pick(self.forward, self.own_forward),
            transform=pick(self.transform, self.own_transform),
            own_forward=False,
            own_transform=False,
            alike=True,
        )

    def _vectors_arrays(self) -> dict[str, Any]:
        """The fields that have the vectors on their first axis."""
        return {name: vars(self)[name] for name in ("y", "noise_variance", "counts", "index")}

    def project(self, x: Array) -> Array:
        """`x` among the unknowns: its real part if they are real, and complex if not."""
        return x.real if self.real else x.astype(jnp.result_type(x, 1j))

    @jax.jit
    def measure(self, x: Array) -> Array:
        """F x, for each vector."""
        return self.map(lambda forward, _, one: forward.forward(one), x)

    @jax.jit
    def adjoint(self, data: Array) -> Array:
        """Fᴴ data, as unknowns."""
        return self.map(lambda forward, _, one: self.project(forward.adjoint(one)), data)

    def adjoint_of_data(self) -> Array:
        """Fᴴ y."""
        return self.adjoint(self.y)

    @jax.jit
    def backproject(self) -> Array:
        """The multiple of Fᴴ y that fits the data best: for Fourier data, the zero-filled image."""

        def one(forward: Operator, _: Operator, back: Array) -> Array:
            return back * ratio(squared(back).sum(), squared(forward.forward(back)).sum())

        return self.map(one, self.adjoint_of_data())

    @jax.jit
    def coefficients(self, x: Array) -> Array:
        """R x, for each vector."""
        return self.map(lambda _, transform, one: transform.forward(one), x)

    def pool(self, values: Array) -> Array:
        """The sum over vectors of an array with one value a row and vector."""
        return values.reshape(-1, *self.rows).sum(0)

    @jax.jit
    def energy(self, x: Array) -> Array:
        """Σ_l |R x_l|², one number a row."""
        one, inputs = self._by_vector(lambda _, transform, v: squared(transform.forward(v)), (x,))
        if math.prod(self.forward.in_shape) < IN_TURN:
            return self.pool(jax.vmap(one)(inputs))
        # A running sum, so that the coefficients of all vectors are never held at once.
        zeros = jnp.zeros(self.transform.out_shape)
        total, _ = jax.lax.scan(lambda total, vector: (total + one(vector), None), zeros, inputs)
        return self.pool(total)

    @jax.jit
    def misfit(self, x: Array) -> Array:
        """‖y − F x‖² / noise_variance, for each vector."""
        squares = self.map(lambda f, _, one, y: f.misfit(one, y), x, self.y)
        return squares / self.noise_variance

    def signal(self, x: Array) -> NDArray:
        """`x` as the problem's vectors, (vector, *shape)."""
        x = np.asarray(x).reshape(-1, *self.shape)
        return x if self.rotation is None else np.tensordot(self.rotation, x, 1)

    def residuals(self, signal: NDArray) -> Residuals:
        """The sums over y − F x, for the problem's vectors `signal` without any offset."""
        if self.rotation is not None:
            signal = np.tensordot(np.linalg.pinv(self.rotation), signal, 1)
        fitted = self.fitted(signal.reshape(self.count, *self.forward.in_shape))
        return residuals.sums(np.asarray(self.y), fitted, np.asarray(self.noise_variance))

    def fitted(self, x: NDArray) -> NDArray:
        """F x on the host. NumPy applies a matrix, since compiling takes longer than many a run."""
        if (matrix := self.matrices()) is None:
            return np.asarray(self.measure(x.astype(np.result_type(x, self.y.real.dtype))))
        return (x.reshape(len(matrix), -1, matrix.shape[-1]) @ matrix.mT).reshape(self.y.shape)

    def with_offset(self, signal: Array) -> Array:
        """The problem's vectors `signal`, with any `offset` added back."""
        return signal if self.offset is None else signal + self.offset

    def signal_variance(self, variance: Array) -> NDArray:
        """The variance of `signal(x)`, from that of `x`."""
        variance = np.asarray(variance).reshape(-1, *self.shape)
        if self.rotation is None:
            return variance
        return np.tensordot(squared(np.asarray(self.rotation)), variance, 1)


def structure(operator: Operator) -> tuple:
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

"""What the engine tells a method's hooks, and what they answer. `protocol` makes these public."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Scalar, Shape
from mmvdist.noise.level import Noise
from mmvdist.noise.model import Whitening
from mmvdist.parameters import check_count, check_positive
from mmvdist.row_groups import RowGroups

VECTOR = "vector"
OTHER_VECTOR = "other_vector"  # the second dimension of a matrix across the vectors
DRAW = "draw"  # the dimension along which a sampler's result grows
LEFT_OUT = (0, 0)  # see `Output.within`
ERROR_DRAW = "error_draw"  # the dimension of the draws that a result keeps beside its error bars

State: TypeAlias = Any  # a state or statistics, as a named tuple of whichever method made them
Reply: TypeAlias = tuple[State, State]  # a group's next local state, and its statistics


@dataclass(frozen=True)
class SolveOptions:
    """What the caller asked for. None leaves the choice to the method."""

    tolerance: float | None = None
    max_rounds: int | None = None
    std: bool = False
    draws: int | None = None  # how many the result keeps beside its error bars
    keep: tuple[str, ...] | None = None  # the large variables that the result has; by default all

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance or None)
        check_count("max_rounds", self.max_rounds, optional=True)
        check_count("draws", self.draws, optional=True)


class ParameterPrior(NamedTuple):
    """Of a `Parametric` forward operator. The tables have a row for each vector, or one for all."""

    guess: NDArray  # (row, parameter); NaN for a vector whose operator is known
    std: NDArray
    shape: Shape  # of one row, as the user has it

    def output(self, tables: ArrayLike) -> "Output":
        """Such tables, which may lie behind other axes, in the user's shape."""
        values = np.where(np.isnan(self.guess), np.nan, tables)
        dims, shape = numbered("parameter", len(self.shape)), self.shape
        if len(self.guess) > 1:
            dims, shape = (VECTOR, *dims), (len(self.guess), *shape)
        return Output(dims, values.reshape((*values.shape[:-2], *shape)))


class LearnedOperator(NamedTuple):
    """What a group keeps of the stages that have learned its operator's parameters."""

    rows: NDArray  # (vector, row): those of the table that its operator reads
    values: NDArray  # (vector, row, parameter)
    # (vector, source, ...): what each of their independent errors does to x, at one standard
    # deviation
    errors: NDArray

    def table(self) -> NDArray:
        table = np.zeros((self.rows.max() + 1, self.values.shape[-1]))
        table[self.rows] = self.values
        return table


class Stage(NamedTuple):
    """One loop of a method's rounds.

    Attributes:
        method: Whose `init_` and `_step` hooks run.
        tolerance: The loop ends once a round's `change` is at most this. With None it runs
            `max_rounds`.
        max_rounds: It ends after this many in any case, with a `ConvergenceWarning`.
        preliminary: Whether it only prepares the next stage. Then it leaves no history, and need
            not converge.
        least_rounds: It does not converge in fewer. The first round's change is from a guess, with
            a θ that has not yet seen the data, so the default is 2.
    """

    method: Any
    tolerance: float | None
    max_rounds: int
    preliminary: bool = False
    least_rounds: int = 2

    def is_over(self, rounds: int, last: "Round") -> bool:
        """Whether the loop has converged after so many rounds."""
        is_small = self.tolerance is not None and last.change <= self.tolerance
        return rounds >= self.least_rounds and bool(last.final or is_small)


@dataclass(frozen=True)
class ProblemInfo:
    """One whole problem, as the driver and all workers see it.

    Attributes:
        vectors: L, the number of vectors that are solved.
        shape: The shape of one vector of x.
        rows: The shape of R x, and so of θ.
        components: How many real numbers share one θ: L, or 2L if R x is complex.
        measurements: How many real numbers were measured.
        noise_variance: The mean noise variance in working units, or None if it is unknown.
        x_scale: One working unit of x, in the data's units. A variance such as θ takes its square.
        y_scale: One working unit of y, in the data's units.
        round: How many rounds of this stage are done.
    """

    options: SolveOptions
    entry: int  # its number in the batch
    vectors: int
    group_vectors: int  # how many all groups have: vectors that are stacked count as one
    shape: Shape
    real: bool  # x is real
    components: int
    unknowns: int  # the real numbers in x
    measurements: float
    noise: Noise
    noise_variance: float | None
    y_scale: float
    x_scale: float
    dtype: np.dtype  # of real numbers while computing: small problems use double precision
    rows: Shape = ()
    data_shapes: frozenset[Shape] = frozenset()  # those that the groups' vectors of y have
    leverage: NDArray = field(default_factory=lambda: np.ones(()))  # each row's share of x
    row_groups: RowGroups = field(default_factory=RowGroups)
    empty: frozenset[int] = frozenset()  # the numbers of the vectors that are left out
    coupled: bool = False  # the vectors are stacked or rotated
    exact: bool = False  # solves are direct
    in_data_space: bool = False  # all groups suit `linalg.data_space`
    banded: bool = False  # all groups suit `linalg.banded`
    parameter_prior: ParameterPrior | None = None
    tolerance: float = 0.0  # that of the stage that is running
    round: int = 0

    @property
    def signal_dims(self) -> tuple[str, ...]:
        """The names of the dimensions of one vector of x."""
        return signal_dims(self.shape)

    @property
    def row_dims(self) -> tuple[str, ...]:
        """The dimensions of θ: those of x, after any bands, if the transform keeps its grid."""
        extra = len(self.rows) - len(self.shape)
        if extra >= 0 and self.rows[extra:] == self.shape:
            return numbered("band", extra) + self.signal_dims
        return numbered("coefficient", len(self.rows))

    @property
    def vector_numbers(self) -> list[int]:
        """Those of the vectors that are solved."""
        return sorted(set(range(self.vectors + len(self.empty))) - self.empty)

    def variance_output(self, values: ArrayLike) -> "Output":
        """One variance for each row, such as θ, in the data's units."""
        return Output(self.row_dims, self.as_variance(values))

    def as_variance(self, values: ArrayLike) -> NDArray:
        """Variances of x in the data's units. The square of a scale needs double precision."""
        return np.asarray(values, float) * self.x_scale**2

    def noise_level(self, noise_factor: float) -> float:
        """The mean noise variance in the data's units."""
        return (self.noise_variance or 1.0) * noise_factor * self.y_scale**2

    def stage(self, method: Any, tolerance: float, max_rounds: int) -> Stage:
        """A stage that stops by the caller's rule, or else by these defaults."""
        if self.options.tolerance is not None:
            tolerance = self.options.tolerance
        return Stage(method, tolerance, self.options.max_rounds or max_rounds)


def signal_dims(shape: Shape) -> tuple[str, ...]:
    """Our names for the dimensions of one vector of x."""
    if len(shape) > 3:
        return numbered("axis", len(shape))
    return ("position",) if len(shape) == 1 else ("depth", "row", "column")[-len(shape) :]


def numbered(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name}_{axis}" for axis in range(count))


class Output(NamedTuple):
    """A variable of the result, or a piece of one, in the data's units.

    Attributes:
        dims: Its dimensions. From a worker, "vector" covers just the group's vectors. The batch's
            dimensions come first, unless they are named here.
        values: The array, with no axis for a dimension of the batch.
        within: Where a piece lies: {"draw": (start, size)} puts it at `start` along a dimension of
            that size. All such pieces must be equally long, but for the last. With `LEFT_OUT` for a
            dimension of the batch, along which it is the same, the variable does not have that one.
    """

    dims: tuple[str, ...]
    values: Any  # an array or a number
    within: Mapping[str, tuple[int, int]] = {}


@dataclass(frozen=True)
class Gathered:
    """An attribute to which every group adds its share. Of any other, the first group's counts."""

    share: Any  # a count, or a tuple of names

    def whole(self) -> int | str:
        return self.share if isinstance(self.share, int) else ", ".join(dict.fromkeys(self.share))


class Round(NamedTuple):
    """What `global_step` says of a round. Its numbers become the result's history.

    Attributes:
        change: The relative change that the stopping rule looks at.
        objective: What the method minimises.
        residual: The largest relative residual of the round's linear solves.
        history: Any further numbers, by name.
        variables: Any outputs that are ready now, such as a draw, by name.
        final: Whether nothing is left to gain, so that the loop may end whatever the change.
    """

    change: Scalar = np.inf
    objective: Scalar | None = None
    residual: Scalar | None = None
    history: Mapping[str, float] = {}
    variables: Mapping[str, Output] = {}
    final: bool = False


class Result(NamedTuple):
    """What a hook adds to the result.

    Attributes:
        variables: Outputs by name. A name such as "posterior/x" makes a subgroup.
        attributes: Plain values by name, such as each parameter as it was finally used.
        warnings: Texts that reach the caller as a `ConvergenceWarning`, from any worker.
        statistics: From a worker, what the driver's next hook gets.
        doubts: Texts that say how the data contradict the model. With any, `reliable` is false,
            and the caller gets them as a `ReliabilityWarning`.
        residuals: From a worker, sums over y − F x that the engine checks. The default
            `local_result` gives them.
        whitening: From a worker, what it has learned of its group's noise. All later stages get
            the group with that noise made white.
        operator: The same for the parameters of its forward operator.
    """

    variables: Mapping[str, Output] = {}
    attributes: Mapping[str, Any] = {}
    warnings: tuple[str, ...] = ()
    statistics: State = None
    doubts: tuple[str, ...] = ()
    residuals: State = None
    whitening: Whitening | None = None
    operator: LearnedOperator | None = None

    def adding(self, **values: Any) -> "Result":
        """With more variables, given as `Output`, and attributes, given as plain values."""
        variables = {name: value for name, value in values.items() if isinstance(value, Output)}
        attributes = {name: value for name, value in values.items() if name not in variables}
        attributes = {**self.attributes, **attributes}
        return self._replace(variables={**self.variables, **variables}, attributes=attributes)

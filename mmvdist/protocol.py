"""What a method offers and the engine calls.

A method is one or more stages, run in turn, and a stage is a loop of rounds:

    workers: begin ──► driver: start ──► [ workers: step ──► driver: update ] ...
    and after the last stage, workers: finish ──► driver: conclude

All steps are pure. State is a flat dictionary of arrays and numbers, so that the engine can move
and store it. A group's `local` state has the group's vectors on the first axis of every array and
stays with its worker. The `shared` state stays with the driver. Both pass from stage to stage.

Workers answer with statistics, which the engine sums over all groups; it takes the maximum of those
whose name starts with "max_". An `Output` among the statistics, or in the dictionary that `update`
or `conclude` returns, goes to the result instead.

Steps compute in working units, in which data and signal are near 1. `Summary` has the conversions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mmvdist.linalg.conditional import dense_gram
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Shape
from mmvdist.problem.source import signal_dims

State = dict[str, Any]


@dataclass(frozen=True)
class Request:
    """What the caller asked for. None leaves the choice to the method."""

    tolerance: float | None = None
    max_rounds: int | None = None
    std: bool = False


class Stopping(NamedTuple):
    """A stage ends once `change` is at most `tolerance`. With None it runs `max_rounds`."""

    tolerance: float | None
    max_rounds: int


@dataclass(frozen=True)
class Summary:
    """One whole problem, as the driver and all workers see it."""

    request: Request
    entry: int  # its number in the batch
    vectors: int
    shape: Shape  # of one vector of x
    rows: Shape  # of the shared weights
    leverage: np.ndarray  # of the transform's rows; broadcasts to `rows`
    real: bool  # x is real
    parts: int  # real components in one entry of R x: 1 or 2
    measurements: float  # real components of all data
    noise: float | None  # the mean noise variance in working units, if it is known
    y_scale: float  # one working unit of y, in the data's units
    x_scale: float  # the same for x; a variance such as θ takes its square
    exact: bool  # solves are direct
    dtype: np.dtype  # of real numbers while computing: small problems use double precision

    @property
    def components(self) -> int:
        """The real numbers that share one θ: the paper's L, doubled if they are complex."""
        return self.vectors * self.parts

    @property
    def signal_dims(self) -> tuple[str, ...]:
        return signal_dims(self.shape)

    @property
    def row_dims(self) -> tuple[str, ...]:
        """The dimensions of θ: those of x, after any bands, if the transform keeps its grid."""
        extra = len(self.rows) - len(self.shape)
        if extra >= 0 and self.rows[extra:] == self.shape:
            return _numbered("band", extra) + self.signal_dims
        return _numbered("coefficient", len(self.rows))

    def stopping(self, tolerance: float, max_rounds: int) -> Stopping:
        """The caller's stopping rule, with these defaults."""
        asked = self.request
        return Stopping(
            tolerance if asked.tolerance is None else asked.tolerance,
            asked.max_rounds or max_rounds,
        )


def _numbered(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name}_{axis}" for axis in range(count))


@dataclass(frozen=True)
class Output:
    """A variable of the result, or a piece of one, in the data's units.

    From a worker, a dimension named "vector" covers just the group's vectors. `within` places
    other pieces: {"draw": (start, size)} puts this one at `start` along a dimension of that size;
    all such pieces must be equally long, but for the last. Batch dimensions come first, unless
    `dims` names them; `values` has no axis for them. A name "group/variable" makes a subgroup.
    """

    dims: tuple[str, ...]
    values: Any
    within: dict[str, tuple[int, int]] = field(default_factory=dict)


class Stage(ABC):
    """One loop of rounds."""

    @property
    def preliminary(self) -> bool:
        """Whether it only prepares the next stage: it leaves no history, and need not converge."""
        return False

    def stopping(self, summary: Summary) -> Stopping:
        return summary.stopping(1e-6 if summary.exact else 1e-4, 1000)

    @abstractmethod
    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        """On a worker: the first local state and statistics, given the stage before's states."""

    @abstractmethod
    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        """On the driver: the first shared state."""

    def message(self, shared: State) -> State:
        """What workers need of the shared state in a round. The engine adds "round", from 0."""
        return shared

    @abstractmethod
    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        """On a worker: the next local state, and statistics."""

    @abstractmethod
    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        """On the driver: the next shared state, and numbers for the history.

        `statistics` has "round" too. The history takes "objective", "change" and "residual", and
        any others.
        """


class Method(ABC):
    """An immutable way to solve a problem. Most are a `Stage` too, and their own last one."""

    @abstractmethod
    def stages(self, summary: Summary) -> Sequence[Stage]:
        """The loops to run. Raises `InputError` if the method does not suit the problem."""

    def prepare(self, summary: Summary, group: Group) -> Group:
        """On a worker, once: `group` with what all rounds need and no checkpoint should hold."""
        return replace(group, gram=dense_gram(group)) if summary.exact else group

    @abstractmethod
    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        """On a worker: the outputs of its vectors, and any statistics for `conclude`.

        A "warning" among them is a text that reaches the user as a `ConvergenceWarning`.
        """

    @abstractmethod
    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        """On the driver: the shared outputs, and each parameter as finally used, as plain values.

        The parameters become the result's attributes; "method" names the method.
        """

    def review(self, result: Callable[[], xr.Dataset]) -> xr.Dataset:
        """On the driver, once the whole batch is done: variables and attributes to add to it."""
        return xr.Dataset()

"""One problem of a batch: what its workers need to know, and what comes back."""

import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mmvdist import __version__
from mmvdist.errors import RunError, SiteError
from mmvdist.io.store import WORK
from mmvdist.io.store.location import Location
from mmvdist.messages import ParameterPrior, SolveOptions
from mmvdist.methods.base import Rounds
from mmvdist.problem.batch import Labels

Box = Sequence[Sequence[int]]  # the start and the stop along each axis
Written = Mapping[str, Box | None]  # by variable; None stands for all that is the problem's


class Start(NamedTuple):
    """A checkpoint in memory, for a run that has no store."""

    position: Any  # as in `checkpoints`
    shared: Mapping[str, NDArray]
    local: Mapping[str, NDArray]  # with all vectors on their first axis


@dataclass(frozen=True)
class Job:
    method: Rounds
    options: SolveOptions
    labels: Labels  # without coordinates, which stay with the driver
    vectors: int
    store: Location | None
    checkpoint_seconds: float
    parameter_prior: ParameterPrior | None = None
    entry: int = 0
    owner: str = ""  # the file among the store's checkpoints that marks it as this run's
    copies: tuple[int, ...] = ()  # other entries, for which this one finds the start too
    start: Start | None = None  # that another entry has found
    left_out: frozenset[str] = frozenset()  # the variables that the result is not to have
    written: Written = field(default_factory=dict)  # by an earlier run, and to be checked

    @property
    def index(self) -> Mapping[str, int]:
        return self.labels.index(self.entry)

    @property
    def folder(self) -> Location | None:
        """Where this problem's checkpoints go."""
        return self.store and self.store / WORK / str(self.entry)

    def check_store(self) -> None:
        """Raise unless this process sees the store, and no later run has taken it over."""
        if self.store is None:
            return
        # A job has no owner while it only reads what an earlier run has left.
        if (self.store / WORK / self.owner if self.owner else self.store).exists():
            return
        if self.store.names():
            raise RunError(f"another run has taken over {self.store}: leave it to that one")
        raise SiteError(
            f"{self.store} is not there on {socket.gethostname()}: the driver and all workers "
            "must see the same store, on a shared file system or at a URL"
        )


@dataclass
class ProblemStatus:
    """How a problem went. Stored as JSON, it marks the problem as finished."""

    inputs: dict[str, str]  # the hash of each array that it read
    parameters: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    unmet: float | None = None  # the tolerance that it did not reach
    warnings: list[str] = field(default_factory=list)  # about its answer
    doubts: list[str] = field(default_factory=list)  # how its data contradict the model
    restart: str | None = None  # why it could not go on from its checkpoint
    release: str = __version__  # of mmvdist, which solved it
    is_empty: bool = False  # it has no data, and so no result
    written: Written = field(default_factory=dict)  # older releases did not note that


class JobResult(NamedTuple):
    status: ProblemStatus
    pieces: list[Any]  # of its outputs, if there is no store to take them
    start: Start | None = None
    is_lost: bool = False  # whether any of what an earlier run has written is missing or torn
    seconds: float = 0.0


class ProblemError(Exception):
    """The fault of one problem, which need not stop the others."""


class DataChangedError(Exception):
    """A problem's inputs differ from those that its checkpoint or its result came from."""


class WorkerLostError(Exception):
    """A worker left, and with it its shard of the vectors."""

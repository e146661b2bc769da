"""One problem of a batch: what its workers need to know, and what comes back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmvdist.io.store import WORK, Location
from mmvdist.problem.source import Labels
from mmvdist.protocol import Method, Request


@dataclass(frozen=True)
class Job:
    method: Method
    request: Request
    labels: Labels  # without coordinates, which stay with the driver
    vectors: int
    store: Location | None
    checkpoint_seconds: float
    entry: int = 0

    @property
    def index(self) -> Mapping[str, int]:
        return self.labels.index(self.entry)

    @property
    def folder(self) -> Location | None:
        """Where this problem's checkpoints go."""
        return self.store and self.store / WORK / str(self.entry)


@dataclass
class Report:
    """How a problem ended. It is stored as JSON, and marks the problem as finished."""

    digest: str  # of its data
    parameters: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    unmet: float | None = None  # the tolerance that it did not reach


class Failure(Exception):
    """The fault of one problem, which need not stop the others."""


class Changed(Exception):
    """The data differ from those that a checkpoint or a finished result came from."""


class Lost(Exception):
    """A worker left with its share of the vectors."""

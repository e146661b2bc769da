"""One problem of a batch: what its workers need to know, and what comes back."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmvdist.errors import RunError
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
    owner: str = ""  # the file among the store's checkpoints that marks it as this run's

    @property
    def index(self) -> Mapping[str, int]:
        return self.labels.index(self.entry)

    @property
    def folder(self) -> Location | None:
        """Where this problem's checkpoints go."""
        return self.store and self.store / WORK / str(self.entry)

    def check_store(self) -> None:
        """Raise unless this process sees the store, and no later run has taken it over."""
        if self.store is None or (self.store / WORK / self.owner).exists():
            return
        if self.store.names():
            raise RunError(f"another run has taken over {self.store}: leave it to that one")
        raise RunError(
            f"{self.store} is not there on {socket.gethostname()}: the driver and all workers "
            "must see the same store, on a shared file system or at a URL"
        )


@dataclass
class Report:
    """How a problem ended. It is stored as JSON, and marks the problem as finished."""

    digest: str  # of its data
    parameters: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    unmet: float | None = None  # the tolerance that it did not reach
    warning: str | None = None


class Failure(Exception):
    """The fault of one problem, which need not stop the others."""


class Changed(Exception):
    """The data differ from those that a checkpoint or a finished result came from."""


class Lost(Exception):
    """A worker left with its share of the vectors."""

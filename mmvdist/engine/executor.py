"""What the two executors have in common."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from mmvdist.engine.job import Job, JobResult, ProblemError
from mmvdist.engine.loop import Shards
from mmvdist.engine.progress import Watch
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch

Task = Callable[[Job, Shards, Watch], JobResult]
Outcome = JobResult | InputError | ProblemError


class Executor(Protocol):
    """Runs a task on each problem of a batch. Building one checks that the problems fit."""

    batch: Batch

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Outcome]]:
        """Each job with its outcome, in the order in which they end."""


class Pool(Protocol):
    """The threads or the workers of one run, or those that all runs of a study share."""

    runs: int  # that have not ended yet, whether or not they have begun

    def executor(self, batch: Batch) -> Executor:
        """The executor of one run. Several may be at work at once, each from its own thread."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The value of a function that reads data, and so should not run on a driver."""

    def queue_length(self) -> int:
        """How many problems should be waiting or running, to keep all workers busy."""

    def stop(self) -> None:
        """Make all runs raise `CancelledError`, after their present round."""


def attempt(task: Task, job: Job, shards: Shards, watch: Watch) -> Outcome:
    """`task`'s outcome, or the fault that concerns this problem alone."""
    started = time.monotonic()
    try:
        return task(job, shards, watch)._replace(seconds=time.monotonic() - started)
    except (InputError, ProblemError) as fault:
        # Without its frames, which would keep the problem's data alive.
        return type(fault)(str(fault))
    except (np.linalg.LinAlgError, ArithmeticError) as fault:
        return ProblemError(f"the computation broke down ({fault}): check its data")
    except (MemoryError, RuntimeError) as fault:  # JAX raises the latter
        if isinstance(fault, RuntimeError) and "out of memory" not in str(fault).lower():
            raise
        return ProblemError("it ran out of memory: use more, or more workers")

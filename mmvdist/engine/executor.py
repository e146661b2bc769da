"""What the two executors have in common."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from mmvdist.engine.job import Job, JobResult, ProblemError
from mmvdist.engine.loop import Shards, Watch
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch

Task = Callable[[Job, Shards, Watch | None], JobResult]
Outcome = JobResult | InputError | ProblemError


class Executor(Protocol):
    """Runs a task on each problem of a batch. Building one checks that the problems fit."""

    batch: Batch

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Outcome]]:
        """Each job with its outcome, in the order in which they end."""


def attempt(task: Task, job: Job, shards: Shards, watch: Watch | None = None) -> Outcome:
    """`task`'s outcome, or the fault that concerns this problem alone."""
    try:
        return task(job, shards, watch)
    except (InputError, ProblemError) as fault:
        # Without its frames, which would keep the problem's data alive.
        return type(fault)(str(fault))
    except (np.linalg.LinAlgError, ArithmeticError) as fault:
        return ProblemError(f"the computation broke down ({fault}): check its data")
    except (MemoryError, RuntimeError) as fault:  # JAX raises the latter
        if isinstance(fault, RuntimeError) and "out of memory" not in str(fault).lower():
            raise
        return ProblemError("it ran out of memory: use more, or more workers")

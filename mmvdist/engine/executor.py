"""What the two executors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.errors import JaxRuntimeError

from mmvdist.engine.job import Failure, Job, Report
from mmvdist.engine.rounds import Outcome, Team, Watch, data_digest
from mmvdist.errors import InputError
from mmvdist.problem.source import Source

Task = Callable[[Job, Team, Watch | None], Outcome]
Ending = Outcome | InputError | Failure


class Executor(ABC):
    """Runs a task on each problem of a source. Building one checks that the problems fit."""

    def __init__(self, source: Source):
        self.source = source

    @abstractmethod
    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Ending]]:
        """Each job with its ending, in the order in which they end."""


def attempt(task: Task, job: Job, team: Team, watch: Watch | None = None) -> Ending:
    """`task`'s outcome, or the fault that concerns this problem alone."""
    try:
        return task(job, team, watch)
    except (InputError, Failure) as fault:
        # Without its frames, which would keep the problem's data alive.
        return type(fault)(str(fault))
    except (np.linalg.LinAlgError, ArithmeticError) as fault:
        return Failure(f"the computation broke down ({fault}): check its data")
    except (MemoryError, JaxRuntimeError) as fault:
        if isinstance(fault, JaxRuntimeError) and "out of memory" not in str(fault).lower():
            raise
        return Failure("it ran out of memory: use more, or more workers")


def only_digest(job: Job, team: Team, watch: Watch | None) -> Outcome:
    return Report(data_digest(team)), []

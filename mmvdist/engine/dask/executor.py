"""The Dask executor. It decides whether problems go to workers whole, or split."""

import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from threading import Lock
from typing import Any

from distributed import Client
from scipy import fft

from mmvdist.backends import threads
from mmvdist.engine.dask.allocation import Allocation, MemoryNeeds
from mmvdist.engine.dask.bundles import LOSSES, Bundles, queue_length, workers_kept_dying
from mmvdist.engine.dask.connection import Connection, pack
from mmvdist.engine.dask.cost import WHOLE, BetterPlan, Costs, Stopwatch
from mmvdist.engine.dask.helpers import HelpedProblem
from mmvdist.engine.dask.sharded import ShardedProblem
from mmvdist.engine.dask.worker import try_whole
from mmvdist.engine.executor import Outcome, Task, attempt
from mmvdist.engine.job import Job, WorkerLostError
from mmvdist.engine.local import LocalPool, side_by_side
from mmvdist.engine.progress import Watch
from mmvdist.engine.shard import Shard
from mmvdist.engine.storage import checkpoints
from mmvdist.errors import RunError, RunWarning
from mmvdist.notices import log, warn
from mmvdist.problem.batch import Batch

STRAGGLERS = 15.0  # seconds after a cluster's first worker in which more are awaited
MOST_CHANGES = 2  # of plan by timing, or stages with unlike rounds could take turns for ever
SPLIT_AT_ONCE = 32  # the split problems that may run at once, or more if there are more workers


class DaskPool:
    """The workers of a cluster, as a `Pool`."""

    def __init__(self, client: Client):
        self.runs, self.connection, self.lock = 1, Connection(client), Lock()
        self.driver = LocalPool()  # for the problems whose rounds run here
        self.busy: set[str] = set()  # the workers that a problem has to itself

    def executor(self, batch: Batch) -> "DaskExecutor":
        return DaskExecutor(batch, self)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # It goes before the problems that wait, since their runs can end only after such a call.
        future = self.connection.submit(pack(function, *arguments), priority=1)
        try:
            return self.connection.wait(self.connection.client.gather, future)
        except WorkerLostError:
            raise RunError(str(workers_kept_dying())) from None
        finally:
            future.release()

    def queue_length(self) -> int:
        return queue_length(self.connection.threads())

    def stop(self) -> None:
        self.connection.stop_all()
        self.driver.stop()


class DaskExecutor:
    def __init__(self, batch: Batch, pool: DaskPool):
        self.batch, self.pool, self.needs = batch, pool, MemoryNeeds(batch, pool.driver.memory)
        self.connection = pool.connection
        self._await_workers()
        self.needs.check(self.connection.workers())

    def _await_workers(self) -> None:
        connection = self.connection
        if connection.has_workers(1):
            return
        # An adaptive cluster starts workers only for tasks that wait.
        demand = connection.client.submit(abs, 0, pure=False)
        while not connection.has_workers(1):
            connection.sleep()
        # The cluster is starting up, so the workers that are missing may be on their way.
        deadline = time.monotonic() + STRAGGLERS
        while (fewest := self.needs.fewest(connection.workers())) <= self.needs.most:
            if connection.has_workers(fewest) or time.monotonic() > deadline:
                break
            connection.sleep()
        demand.release()

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Outcome]]:
        connection = self.connection = self.pool.connection.for_one_run()
        while not (workers := connection.workers(age=0)) and not connection.has_workers(1):
            connection.sleep()
        problems = len(jobs) * self.pool.runs  # as if the other runs were like this one
        spare = self.needs.most > 1 and len(workers) >= 2 * problems
        if problems > 1 and not spare and workers and self.needs.fits_whole(workers, problems):
            return Bundles(connection, self.batch, task, jobs).outcomes()
        allocation = Allocation(connection, self.needs, problems, self.pool.busy, self.pool.lock)
        one = partial(self._run_one, allocation, task)
        at_once = min(len(jobs), max(SPLIT_AT_ONCE, len(workers)))
        return side_by_side(one, jobs, watch, at_once, self.connection.stopped)

    def _run_one(self, allocation: Allocation, task: Task, job: Job, watch: Watch) -> Outcome:
        """One problem on the workers that pay. Any new set starts from the last checkpoint."""
        losses = changes = workers = 0
        costs = self.needs.costs()
        try:
            while losses < LOSSES:
                with allocation.reserve(costs) as plan:
                    if workers and len(plan.addresses) != workers:
                        log.info("going on with %d workers", len(plan.addresses))
                    workers = len(plan.addresses)
                    choices = (plan.fewest, plan.most) if changes < MOST_CHANGES else None
                    stopwatch = Stopwatch(costs, plan.size, choices)
                    checkpoint = checkpoints.last_name(job.folder)
                    try:
                        if plan.size == WHOLE or (plan.size == 1 and self.needs.division):
                            return self._run_whole(task, job, plan.addresses, stopwatch)
                        more = partial(allocation.more_would_pay, plan.addresses)
                        shards = ShardedProblem(self.connection, plan.addresses, stopwatch, more)
                        return self._run_split(task, job, shards, watch)
                    except BetterPlan as better:
                        losses, changes, costs = 0, changes + 1, better.costs
                    except WorkerLostError as loss:
                        got_further = checkpoints.last_name(job.folder) != checkpoint
                        losses = 1 if got_further else losses + 1
                        self.connection.sleep()  # the scheduler may not know yet, or be the cause
                        back = "the last checkpoint" if job.store else "the start"
                        warn(f"{loss}: going back to {back}", RunWarning)
            return workers_kept_dying()
        finally:
            allocation.problem_ended()

    def _run_split(self, task: Task, job: Job, workers: ShardedProblem, watch: Watch) -> Outcome:
        if (division := self.needs.division) is None:
            with closing(workers):
                workers.load(self.batch, job)
                return attempt(task, job, workers, watch)
        with (
            self.pool.driver.reserve(1, division.driver),
            # The workers wait whenever the driver computes, so it may use all its cores.
            threads.using(self.pool.driver.cores),
            fft.set_workers(self.pool.driver.cores),
            closing(HelpedProblem(Shard.of(self.batch, job), workers)) as helped,
        ):
            return attempt(task, job, helped, watch)

    def _run_whole(self, task: Task, job: Job, addresses: list[str], timing: Stopwatch) -> Outcome:
        """The rounds run on one worker, which times them by a stopwatch of its own."""
        connection = self.connection
        choices = None if self.needs.division else timing.choices  # its costs are not of a round
        call = pack(try_whole, task, Shard.of(self.batch, job), timing.costs, choices)
        sent = connection.as_data(call, addresses) if job.start else call
        future = connection.submit(sent, key=f"problem-{uuid.uuid4().hex}", workers=addresses)
        try:
            outcome = connection.wait(connection.client.gather, future, on=addresses)
        finally:
            future.release()
        if isinstance(outcome, Costs):
            raise BetterPlan(outcome)
        return outcome

"""The Dask executor. It decides whether problems go to workers whole, or split by vector."""

import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from threading import Event

from distributed import Client

from mmvdist.engine.dask.allocation import Allocation, MemoryNeeds
from mmvdist.engine.dask.bundles import LOSSES, Bundles, workers_kept_dying
from mmvdist.engine.dask.connection import Connection, pack
from mmvdist.engine.dask.cost import WHOLE, BetterPlan, Costs, Stopwatch
from mmvdist.engine.dask.sharded import ShardedProblem
from mmvdist.engine.dask.worker import try_whole
from mmvdist.engine.executor import Outcome, Task, attempt
from mmvdist.engine.job import Job, WorkerLostError
from mmvdist.engine.local import side_by_side
from mmvdist.engine.loop import Watch
from mmvdist.engine.shard import Shard
from mmvdist.engine.storage import checkpoints
from mmvdist.errors import RunWarning
from mmvdist.notices import log, warn
from mmvdist.problem.batch import Batch

STRAGGLERS = 15.0  # seconds after a cluster's first worker in which more are awaited
MOST_CHANGES = 2  # of plan by timing, or stages with unlike rounds could take turns for ever
SPLIT_AT_ONCE = 32  # the split problems that may run at once, or more if there are more workers


class DaskExecutor:
    def __init__(self, batch: Batch, client: Client):
        self.batch, self.connection, self.needs = batch, Connection(client), MemoryNeeds(batch)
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
        connection = self.connection
        connection.stopped = Event()
        while not (workers := connection.workers(age=0)) and not connection.has_workers(1):
            connection.sleep()
        spare = self.needs.most > 1 and len(workers) >= 2 * len(jobs)
        if len(jobs) > 1 and not spare and workers and self.needs.fits_whole(workers, len(jobs)):
            return Bundles(connection, self.batch, task, jobs).outcomes()
        one = partial(self._run_one, Allocation(self.connection, self.needs, len(jobs)), task)
        threads = min(len(jobs), max(SPLIT_AT_ONCE, len(workers)))
        return side_by_side(one, jobs, watch, threads, self.connection.stopped)

    def _run_one(self, allocation: Allocation, task: Task, job: Job, watch: Watch) -> Outcome:
        """One problem on the workers that pay. Any new set starts from the last checkpoint."""
        losses = changes = workers = 0
        costs = Costs.guess(self.batch.vectors, self.needs.each)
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
                        if plan.size == WHOLE:
                            return self._run_whole(task, job, plan.addresses, stopwatch)
                        more = partial(allocation.more_would_pay, plan.addresses)
                        shards = ShardedProblem(self.connection, plan.addresses, stopwatch, more)
                        with closing(shards):
                            shards.load(self.batch, job)
                            return attempt(task, job, shards, watch)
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

    def _run_whole(self, task: Task, job: Job, addresses: list[str], timing: Stopwatch) -> Outcome:
        """The rounds run on one worker, which times them by a stopwatch of its own."""
        connection = self.connection
        call = pack(try_whole, task, Shard.of(self.batch, job), timing.costs, timing.choices)
        sent = connection.as_data(call, addresses) if job.start else call
        future = connection.submit(sent, key=f"problem-{uuid.uuid4().hex}", workers=addresses)
        try:
            outcome = connection.wait(connection.client.gather, future, on=addresses)
        finally:
            future.release()
        if isinstance(outcome, Costs):
            raise BetterPlan(outcome)
        return outcome

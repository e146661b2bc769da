"""The Dask executor. It decides whether problems go to workers whole, or split by vector."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from queue import SimpleQueue
from typing import Any

from distributed import Client, KilledWorker, as_completed

from mmvdist.engine import resident
from mmvdist.engine.executor import BASELINE, Ending, Executor, Task, attempt, gigabytes
from mmvdist.engine.job import Failure, Job, Lost
from mmvdist.engine.rounds import Watch
from mmvdist.engine.share import Share
from mmvdist.engine.team import Parcel, Workers
from mmvdist.engine.threads import side_by_side
from mmvdist.errors import InputError
from mmvdist.problem.source import Source

log = logging.getLogger("mmvdist")

USABLE = 0.8  # Dask pauses a worker at this fraction of its memory limit
LOSSES = 10  # a problem is given up after losing this many workers


def _whole(parcel: Parcel) -> Ending:
    return resident.run_whole(*parcel.arguments)


class OnCluster(Executor):
    def __init__(self, source: Source, client: Client):
        super().__init__(source)
        self.client = client
        workers, entries = self._workers(1), source.labels.entries
        limit = min(worker["memory_limit"] or math.inf for worker in workers.values())
        free, (once, each) = USABLE * limit - BASELINE, source.footprint()
        most = min(len(workers), source.vectors) if source.splits else 1
        needs = [once + each * math.ceil(source.vectors / size) for size in range(1, most + 1)]
        if needs[-1] > free:
            raise InputError(
                f"one problem on {most} worker{'s' * (most > 1)} needs a memory limit of about "
                f"{gigabytes((needs[-1] + BASELINE) / USABLE)} on each, and it is "
                f"{gigabytes(limit)}: give the workers more memory"
                + ", or start more of them"
                * (source.splits and most < source.vectors)
            )
        self.fewest = 1 + sum(need > free for need in needs)
        self.team = max(self.fewest, min(most, len(workers) // entries))
        self.teams = min(entries, len(workers) // self.team)
        threads = max(worker["nthreads"] for worker in workers.values())
        self.whole = self.team == 1 and entries > 1 and needs[0] * min(threads, entries) <= free

    def _workers(self, count: int) -> dict[str, Any]:
        """The workers, once there are `count`."""
        demand: list[Any] = []
        while len(workers := self.client.scheduler_info(n_workers=-1)["workers"]) < count:
            if not demand:
                log.warning("waiting for workers: %d of %d are there", len(workers), count)
                # An adaptive cluster starts workers only for tasks that wait.
                demand = self.client.map(abs, range(count), pure=False)
            time.sleep(0.2)
        return dict(sorted(workers.items()))

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Ending]]:
        if self.whole:
            return self._run_whole(task, jobs)
        slots: SimpleQueue[int] = SimpleQueue()
        for slot in range(self.teams):
            slots.put(slot)

        def one(job: Job, watch: Watch) -> Ending:
            slot = slots.get()
            try:
                return self._run_split(task, job, watch, slot)
            finally:
                slots.put(slot)

        return side_by_side(one, jobs, watch, self.teams)

    def _run_whole(self, task: Task, jobs: Sequence[Job]) -> Iterator[tuple[Job, Ending]]:
        """Each problem as one task, which Dask moves to another worker if its own is lost."""
        vectors, waiting = range(self.source.vectors), iter(jobs)
        pending, running = as_completed(loop=self.client.loop), {}

        def submit() -> None:
            # Enough of a queue for an adaptive cluster to grow, and no more for the scheduler.
            room = 32 + 4 * sum(self.client.nthreads().values()) - len(running)
            for job in islice(waiting, max(room, 0)):
                share = Share(job, self.source.part(job.index, vectors), vectors)
                future = self.client.submit(
                    _whole, Parcel(resident.versions(), task, share), pure=False
                )
                running[future] = job
                pending.add(future)

        try:
            submit()
            for future in pending:
                try:
                    ending = future.result()
                except KilledWorker:
                    ending = _killer()
                yield running.pop(future), ending
                submit()
        finally:
            for future in running:
                future.release()

    def _run_split(self, task: Task, job: Job, watch: Watch, slot: int) -> Ending:
        """One problem on a team. After a loss, a new team starts from the last checkpoint."""
        for _ in range(LOSSES):
            addresses = list(self._workers(self.fewest))
            size = min(self.team, len(addresses))
            chosen = [addresses[(slot * size + n) % len(addresses)] for n in range(size)]
            try:
                with Workers(self.client, chosen, self.source, job) as team:
                    return attempt(task, job, team, watch)
            except Lost as loss:
                back = "the last checkpoint" if job.store else "the start"
                log.warning("lost a worker (%s): going back to %s", loss, back)
        return _killer()


def _killer() -> Failure:
    return Failure("its workers kept dying: if they ran out of memory, give them more")

"""Whole problems as Dask tasks, which Dask moves to another worker if their own is lost.

A driver hands out some 200 tasks a second, so quick problems go in bundles.
"""

import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue

from distributed import Future

from mmvdist.engine.dask.connection import POLL, Connection, pack
from mmvdist.engine.dask.worker import run_bundle
from mmvdist.engine.executor import Outcome, Task
from mmvdist.engine.job import Job, ProblemError, WorkerLostError
from mmvdist.engine.shard import Shard
from mmvdist.engine.storage import checkpoints
from mmvdist.problem.batch import Batch

LOSSES = 8  # a problem is given up once it has lost this many workers since its last checkpoint
DASK_LOSSES = 4  # Dask gives a task back after this many
BUNDLE_SECONDS = 0.5  # of work
BUNDLES_EACH = 4  # what is left makes at least so many for each thread, so that all end together


def workers_kept_dying() -> ProblemError:
    return ProblemError("its workers kept dying: if they ran out of memory, give them more")


def queue_length(threads: int) -> int:
    """Enough tasks for an adaptive cluster to grow, but too few to slow the scheduler."""
    return 32 + 4 * threads


class Bundles:
    def __init__(self, connection: Connection, batch: Batch, task: Task, jobs: Sequence[Job]):
        self.connection, self.batch, self.task, self.waiting = connection, batch, task, deque(jobs)
        self.running: dict[Future, list[Job]] = {}
        self.ended: SimpleQueue[Future] = SimpleQueue()
        self.losses: Counter[tuple] = Counter()
        self.seconds = BUNDLE_SECONDS  # that a problem of the last bundle took

    def outcomes(self) -> Iterator[tuple[Job, Outcome]]:
        try:
            while self.waiting or self.running:
                self._fill_queue()
                try:
                    future = self.ended.get(timeout=POLL)
                except Empty:
                    self._check_on_workers()
                    continue
                yield from self._collect(future, self.running.pop(future))
        finally:
            for future in self.running:
                future.release()

    def _fill_queue(self) -> None:
        threads = self.connection.threads()
        while self.waiting and len(self.running) < queue_length(threads):
            most = len(self.waiting) // (BUNDLES_EACH * max(threads, 1))
            size = max(min(int(BUNDLE_SECONDS / max(self.seconds, 1e-3)), most), 1)
            self._submit([self.waiting.popleft() for _ in range(size)])

    def _submit(self, jobs: list[Job]) -> None:
        packed = pack(run_bundle, self.task, [Shard.of(self.batch, job) for job in jobs])
        call: bytes | Future = packed
        if any(job.start for job in jobs) and self.connection.workers():
            with suppress(WorkerLostError):
                call = self.connection.as_data(packed)
        future = self.connection.submit(call, key=f"problem-{uuid.uuid4().hex}")
        self.running[future] = jobs
        future.add_done_callback(self.ended.put)

    def _collect(self, future: Future, jobs: list[Job]) -> list[tuple[Job, Outcome]]:
        try:
            outcomes, self.seconds = self.connection.wait(self.connection.client.gather, future)
        except WorkerLostError:
            return [(job, workers_kept_dying()) for job in jobs if not self._tries_again(job, jobs)]
        finally:
            future.release()
        return list(zip(jobs, outcomes, strict=True))

    def _tries_again(self, job: Job, bundle: list[Job]) -> bool:
        """Submit the job alone, so that it takes no others with it if it killed the worker."""
        # Dask also blames the tasks that only waited on a worker when it died.
        place = job.entry, checkpoints.last_name(job.folder)
        self.losses[place] += DASK_LOSSES if len(bundle) == 1 else 0
        if self.losses[place] < LOSSES:
            self._submit([job])
        return self.losses[place] < LOSSES

    def _check_on_workers(self) -> None:
        workers = self.connection.workers()
        all_paused = all(worker["status"] == "paused" for worker in workers.values())
        if self.connection.has_workers(1) and all_paused:
            self.connection.check_progress(workers)

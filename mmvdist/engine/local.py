"""The in-process executor: whole problems on threads, which JAX lets run side by side."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Condition, Event
from typing import Any

from mmvdist import backends
from mmvdist.backends import threads
from mmvdist.engine import resources
from mmvdist.engine.executor import Outcome, Task, attempt
from mmvdist.engine.job import Job
from mmvdist.engine.progress import Activity, Watch
from mmvdist.engine.resources import BASELINE, gigabytes
from mmvdist.engine.shard import Shard
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch

RunOne = Callable[[Job, Watch], Outcome]


class LocalPool:
    """This machine's cores and memory, as a `Pool`."""

    def __init__(self) -> None:
        self.runs, self.cores, self.memory = 1, resources.cores(), resources.memory() - BASELINE
        self.gpu = min(backends.gpu_memories()[:1], default=math.inf)  # JAX uses the first
        self.memory = min(self.memory, self.gpu)
        self.free_cores, self.free_memory = self.cores, self.memory
        self.changed, self.stopped = Condition(), Event()

    def executor(self, batch: Batch) -> "LocalExecutor":
        return LocalExecutor(batch, self)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.reserve(1, 0):
            return function(*arguments)

    def queue_length(self) -> int:
        return 2 * self.cores

    def stop(self) -> None:
        self.stopped.set()

    @contextmanager
    def reserve(self, cores: int, memory: float) -> Iterator[None]:
        """Hold so many cores and bytes, as soon as they are free."""
        with self.changed:
            self.changed.wait_for(lambda: cores <= self.free_cores and memory <= self.free_memory)
            if self.stopped.is_set():
                raise CancelledError
            self.free_cores, self.free_memory = self.free_cores - cores, self.free_memory - memory
        try:
            yield
        finally:
            with self.changed:
                self.free_cores += cores
                self.free_memory += memory
                self.changed.notify_all()


class LocalExecutor:
    def __init__(self, batch: Batch, pool: LocalPool):
        once, each = batch.footprint()
        self.batch, self.pool, self.needed = batch, pool, once + each * batch.vectors
        if self.needed > pool.gpu:
            raise InputError(
                f"one problem needs about {gigabytes(self.needed)} and the GPU has "
                f"{gigabytes(pool.gpu)}: use a larger one, or the CPU with JAX_PLATFORMS=cpu"
            )
        if self.needed > pool.memory:
            divides = len(batch.cuts()) > 2 or batch.division()
            spread = ", or a Dask cluster to spread its vectors" if divides else ""
            raise InputError(
                f"one problem needs about {gigabytes(self.needed + BASELINE)} and this machine has "
                f"{gigabytes(pool.memory + BASELINE)}: use a larger one{spread}"
            )

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Outcome]]:
        pool = self.pool
        most = int(min(pool.cores, pool.memory // self.needed))  # problems at once

        def one(job: Job, watch: Watch) -> Outcome:
            cores = pool.cores // min(most, len(jobs) * pool.runs)
            with pool.reserve(cores, self.needed), threads.using(cores):
                return attempt(task, job, Shard.of(self.batch, job), watch)

        watch = Stoppable(watch, pool.stopped)
        return side_by_side(one, jobs, watch, min(most, len(jobs)), Event())


@dataclass
class Stoppable(Watch):
    """Passes all on to `watch`, and ends the problem once `stopped` is set."""

    watch: Watch
    stopped: Event

    def activity(self, job: Job, activity: Activity) -> None:
        self.watch.activity(job, activity)

    def round(self, job: Job, number: int, change: float) -> None:
        if self.stopped.is_set():
            raise CancelledError
        self.watch.round(job, number, change)


def side_by_side(
    one: RunOne, jobs: Sequence[Job], watch: Watch, threads: int, stopped: Event
) -> Iterator[tuple[Job, Outcome]]:
    """Run `one` for each job on threads. If the caller stops, `stopped` tells them to stop too."""
    if threads == 1:
        yield from ((job, one(job, watch)) for job in jobs)
        return
    pool = ThreadPoolExecutor(threads, "mmvdist")
    try:
        futures = {pool.submit(one, job, Stoppable(watch, stopped)): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)

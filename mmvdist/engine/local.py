"""The in-process executor: whole problems on threads, which JAX lets run side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from threading import Event

from mmvdist.backends import threads
from mmvdist.engine import resources
from mmvdist.engine.executor import Outcome, Task, attempt
from mmvdist.engine.job import Job
from mmvdist.engine.loop import Watch
from mmvdist.engine.resources import BASELINE, gigabytes
from mmvdist.engine.shard import Shard
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch

RunOne = Callable[[Job, Watch], Outcome]


class LocalExecutor:
    def __init__(self, batch: Batch):
        once, each = batch.footprint()
        needed, free = once + each * batch.vectors, resources.memory() - BASELINE
        if needed > free:
            spread = ", or a Dask cluster to spread its vectors" if batch.splits else ""
            raise InputError(
                f"one problem needs about {gigabytes(needed + BASELINE)} and this machine has "
                f"{gigabytes(resources.memory())}: use a larger one{spread}"
            )
        self.batch = batch
        self.threads = int(min(resources.cores(), batch.labels.entries, free // needed))

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Outcome]]:
        at_once = min(self.threads, len(jobs))
        cores_each = resources.cores() // at_once

        def one(job: Job, watch: Watch) -> Outcome:
            with threads.using(cores_each):
                return attempt(task, job, Shard.of(self.batch, job), watch)

        return side_by_side(one, jobs, watch, at_once, Event())


def side_by_side(
    one: RunOne, jobs: Sequence[Job], watch: Watch, threads: int, stopped: Event
) -> Iterator[tuple[Job, Outcome]]:
    """Run `one` for each job on threads. If the caller stops, `stopped` tells them to stop too."""
    if threads == 1:
        yield from ((job, one(job, watch)) for job in jobs)
        return

    def watch_or_stop(job: Job, number: int, change: float) -> None:
        if stopped.is_set():
            raise CancelledError
        watch(job, number, change)

    pool = ThreadPoolExecutor(threads, "mmvdist")
    try:
        futures = {pool.submit(one, job, watch_or_stop): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)

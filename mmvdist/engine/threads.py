"""The in-process executor: whole problems on threads, which JAX lets run side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from threading import Event

from mmvdist.engine import machine
from mmvdist.engine.executor import Ending, Executor, Task, attempt
from mmvdist.engine.job import Job
from mmvdist.engine.machine import BASELINE, gigabytes
from mmvdist.engine.rounds import Watch
from mmvdist.engine.share import Share
from mmvdist.errors import InputError
from mmvdist.problem.source import Source
from mmvdist.protocol import State


class InProcess(Executor):
    def __init__(self, source: Source):
        super().__init__(source)
        once, each = source.footprint()
        needed, free = once + each * source.vectors, machine.memory() - BASELINE
        if needed > free:
            raise InputError(
                f"one problem needs about {gigabytes(needed + BASELINE)} and this machine has "
                f"{gigabytes(machine.memory())}: use a larger one"
                + ", or a Dask cluster to spread its vectors"
                * source.splits
            )
        self.threads = int(min(machine.cores(), source.labels.entries, free // needed))

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Ending]]:
        vectors = range(self.source.vectors)

        def one(job: Job, watch: Watch) -> Ending:
            share = Share(job, self.source.part(job.index, vectors), vectors)
            return attempt(task, job, share, watch)

        return side_by_side(one, jobs, watch, min(self.threads, len(jobs)), Event())


def side_by_side(
    one: Callable[[Job, Watch], Ending],
    jobs: Sequence[Job],
    watch: Watch,
    threads: int,
    stopped: Event,
) -> Iterator[tuple[Job, Ending]]:
    """`one` for each job, on threads. If the caller stops, so do they, by `stopped`."""
    if threads == 1:
        yield from ((job, one(job, watch)) for job in jobs)
        return

    def watch_or_stop(job: Job, number: int, record: State) -> None:
        if stopped.is_set():
            raise CancelledError
        watch(job, number, record)

    pool = ThreadPoolExecutor(threads, "mmvdist")
    try:
        futures = {pool.submit(one, job, watch_or_stop): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)

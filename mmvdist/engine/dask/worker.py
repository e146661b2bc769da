"""What runs on Dask workers.

A shard stays in its worker's process between rounds. As a Dask result it could be copied, spilled
or recomputed from round one; here it is simply lost with its worker, and the driver knows.
"""

import os
import pickle
import statistics
import time
import warnings
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from distributed import Reschedule, get_worker
from distributed.core import Status

import mmvdist
from mmvdist.engine import heap
from mmvdist.engine.dask.cost import WHOLE, BetterPlan, Costs, Stopwatch
from mmvdist.engine.executor import Outcome, Task, attempt
from mmvdist.engine.job import Job, WorkerLostError
from mmvdist.engine.progress import Watch
from mmvdist.engine.shard import Answer, Shard, combine
from mmvdist.errors import RunError, SiteError
from mmvdist.io.store.location import Location
from mmvdist.reductions import on_host


@dataclass
class _Held:
    shard: Shard
    calls: int = 0


_held: dict[str, _Held] = {}


@cache
def versions() -> tuple[str, ...]:
    """The versions that Dask's own check between client and workers leaves out."""
    libraries = (f"{name} {version(name)}" for name in ("jax", "zarr"))
    return f"mmvdist {mmvdist.__version__}", *libraries


@cache
def _set_up_process() -> None:
    # JAX's cache is not written atomically, and an entry that is half there is just compiled.
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":  # Dask's default, not the user's
        heap.keep_pages()


def enter(wanted: tuple[str, ...], call: bytes, *extra: Any) -> Any:
    """Make the driver's call, unless it comes from other versions, whose objects may not load.

    Every task enters a worker here. Later releases must keep this name and these arguments.
    """
    for found, needed in zip(versions(), wanted, strict=False):
        if found != needed:
            raise SiteError(
                f"the worker {get_worker().address} has {found} and the driver has {needed}: "
                "install the same version on both"
            )
    _set_up_process()
    function, arguments = pickle.loads(call)
    try:
        return function(*extra, *arguments)
    except OSError as error:
        # The driver takes an OSError for a broken connection, and would try again.
        raise RunError(f"on the worker {get_worker().address}: {error}") from error


class _OnWorker(Watch):
    """Ends a whole problem if its driver or this worker stops, and times its rounds."""

    def __init__(self, stopwatch: Stopwatch | None = None):
        self.worker, self.stopwatch, self.last = get_worker(), stopwatch, time.monotonic()
        self.task = self.worker.state.tasks.get(self.worker.get_current_task())

    def round(self, job: Job, number: int, change: float) -> None:
        leaving = self.worker.status not in (Status.running, Status.paused)
        if leaving or self.task is None or self.task.state == "cancelled":
            raise Reschedule
        if self.stopwatch:
            seconds, self.last = time.monotonic() - self.last, time.monotonic()
            self.stopwatch.round(seconds, seconds)


def run_bundle(task: Task, shards: list[Shard]) -> tuple[list[Outcome], float]:
    """The problems' outcomes, and the median of their seconds. Each is dropped when it is done."""
    outcomes, seconds = [], []
    while shards:
        started, shard = time.monotonic(), shards.pop(0)
        outcomes.append(attempt(task, shard.job, shard, _OnWorker()))
        seconds.append(time.monotonic() - started)
    return outcomes, statistics.median(seconds)


def try_whole(
    task: Task, shard: Shard, costs: Costs, choices: tuple[int, int] | None
) -> Outcome | Costs:
    """A problem that seems small. If it would pay to split it, its true costs."""
    try:
        return attempt(task, shard.job, shard, _OnWorker(Stopwatch(costs, WHOLE, choices)))
    except BetterPlan as plan:
        return plan.costs


def hold(name: str, shard: Shard) -> Answer:
    """Keep `shard` for as long as the driver keeps the result of this task."""
    worker = get_worker()
    key, _held[name] = worker.get_current_task(), _Held(shard)

    def expire() -> None:
        if key in worker.state.tasks:
            worker.loop.call_later(0.5, expire)
        else:
            _held.pop(name, None)

    worker.loop.add_callback(expire)
    return Answer()


def answer(name: str, number: int, call: str, arguments: tuple[object, ...]) -> Answer:
    """The shard's reply to the driver's call of this `number`, counted from 0."""
    held = _held.get(name)
    # If a worker comes back at its old address, Dask runs `hold` again: that shard is blank.
    if held is None or held.calls != number:
        raise WorkerLostError(f"the worker {get_worker().address} was restarted")
    held.calls += 1
    started = time.monotonic()
    reply = held.shard.answer(call, *arguments)
    return reply._replace(statistics=on_host(reply.statistics), seconds=time.monotonic() - started)


def merge(store: Location | None, *answers: Answer) -> Answer:
    """What a node of the tree passes up."""
    return combine(answers, store)

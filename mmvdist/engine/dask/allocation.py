"""Which workers serve which problem, as workers come and go and problems end."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from mmvdist.engine.dask.connection import Connection, Workers
from mmvdist.engine.dask.cost import WORTHWHILE, Costs
from mmvdist.engine.resources import BASELINE, gigabytes
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch

# At these fractions of its memory limit Dask pauses a worker, which it may be during a step, and
# kills it.
PAUSED, KILLED = 0.8, 0.95
GPU_MEMORY = "gpu_memory"  # the Dask resource in which a worker states that, in bytes


class MemoryNeeds:
    """The memory that one problem of `batch` takes, against what workers have.

    Attributes:
        most: The most workers that it can use.
        division: That of its operator, if its vectors do not divide and the driver has the room.
    """

    def __init__(self, batch: Batch, on_driver: float):
        self.most, division = len(batch.cuts()) - 1, batch.division()
        self.once, each = batch.footprint()
        self.each = each * int(max(np.diff(batch.cuts())))
        self.whole = self.once + each * batch.vectors
        self.division = None
        if self.most == 1 and division and division.driver <= on_driver:
            self.most, self.once, self.each = division.parts, division.once, division.each
            self.division = division

    def costs(self) -> Costs:
        """The first guess."""
        if self.division:
            return Costs(self.most, self.division.seconds, self.division.message)
        return Costs.guess(self.most, self.each)

    def limit(self, count: int, problems: int = 1) -> float:
        """The memory limit that each of `count` workers needs."""
        peak = self.whole if count == 1 else self.once + self.each * math.ceil(self.most / count)
        return BASELINE / PAUSED + problems * peak / KILLED

    def fewest(self, workers: Workers) -> int:
        """The fewest such workers that hold a problem. That may be more than there are."""
        limit = _smallest_limit(workers)
        counts = (count for count in range(1, self.most + 1) if self.limit(count) <= limit)
        return next(counts, self.most + 1)

    def fits_whole(self, workers: Workers, problems: int) -> bool:
        """Whether all threads of a worker can each hold one."""
        threads = max(worker["nthreads"] for worker in workers.values())
        return self.limit(1, min(threads, problems)) <= _smallest_limit(workers)

    def check(self, workers: Workers) -> None:
        fewest, count = self.fewest(workers), min(len(workers), self.most)
        if fewest > count:
            where = "1 worker" if count == 1 else f"{count} workers"
            more = f", or start {fewest} of them" if fewest <= self.most else ""
            raise InputError(
                f"one problem on {where} needs a memory limit of about "
                f"{gigabytes(self.limit(count))} on each, and it is "
                f"{gigabytes(_smallest_limit(workers))}: give the workers more memory{more}"
            )


def _smallest_limit(workers: Workers) -> float:
    return min(map(_limit, workers.values()), default=math.inf)


def _limit(worker: Mapping[str, Any]) -> float:
    """Its memory, or that of its GPU if it states one and that is less."""
    on_gpu = (worker.get("resources") or {}).get(GPU_MEMORY, math.inf) + BASELINE / PAUSED
    return min(worker["memory_limit"] or math.inf, on_gpu)


class Plan(NamedTuple):
    addresses: list[str]
    size: int  # their number, or `WHOLE`
    fewest: int  # that the memory allows
    most: int  # that this problem could have had


class Allocation:
    """Gives each problem the workers that pay, up to an equal share, and no worker two problems.

    `busy` and its `lock` may be shared with other runs.
    """

    def __init__(
        self, connection: Connection, needs: MemoryNeeds, problems: int, busy: set[str], lock: Lock
    ):
        self.connection, self.needs, self.problems = connection, needs, problems
        self.busy, self.lock = busy, lock

    @contextmanager
    def reserve(self, costs: Costs) -> Iterator[Plan]:
        """One problem's workers, as soon as enough of them are free."""
        self.connection.workers(age=0)
        while not (plan := self._take(costs)):
            self.connection.sleep()
        try:
            yield plan
        finally:
            with self.lock:
                self.busy -= set(plan.addresses)

    def more_would_pay(self, own: list[str], costs: Costs) -> bool:
        """Whether the problem on the workers `own` should start anew on more of them."""
        with self.lock:
            plan = self._best(self.busy - set(own), costs)
        if plan is None or plan.size <= len(own):
            return False
        return costs.seconds(plan.size) <= WORTHWHILE * costs.seconds(len(own))

    def problem_ended(self) -> None:
        with self.lock:
            self.problems -= 1

    def _take(self, costs: Costs) -> Plan | None:
        with self.lock:
            if plan := self._best(self.busy, costs):
                self.busy |= set(plan.addresses)
            return plan

    def _best(self, busy: set[str], costs: Costs) -> Plan | None:
        needs = self.needs
        # A worker that joins with too little memory for any shard is passed over.
        least, known = needs.limit(needs.most), self.connection.workers().items()
        workers = {address: w for address, w in known if _limit(w) >= least}
        free = [address for address in workers if address not in busy]
        fewest = needs.fewest(workers)
        if not self.connection.has_workers(fewest) or len(free) < fewest:
            return None
        most = max(fewest, min(len(free), len(workers) // self.problems, needs.most))
        size = costs.best(fewest, most)
        return Plan(free[: max(size, 1)], size, fewest, most)

"""Which workers serve which problem, as workers come and go and problems end."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from threading import Lock
from typing import Any

from mmvdist.engine.link import Link
from mmvdist.engine.machine import BASELINE, gigabytes
from mmvdist.errors import InputError
from mmvdist.problem.source import Source

# At these fractions of its memory limit Dask pauses a worker, which it may be during a step, and
# kills it.
PAUSED, KILLED = 0.8, 0.95
# A new team reads and compiles again, so it must cut the largest share to this fraction.
WORTHWHILE = 0.8


class Needs:
    """The memory that one problem of `source` takes, against what workers have."""

    def __init__(self, source: Source):
        self.vectors, self.most = source.vectors, source.vectors if source.splits else 1
        self.once, self.each = source.footprint()

    def share(self, team: int) -> int:
        """The most vectors on one worker."""
        return math.ceil(self.vectors / team)

    def limit(self, team: int, problems: int = 1) -> float:
        """The memory limit that each of `team` workers needs."""
        peak = problems * (self.once + self.each * self.share(team))
        return BASELINE / PAUSED + peak / KILLED

    def fewest(self, workers: Mapping[str, Any]) -> int:
        """The smallest team of such workers that holds a problem, which may exceed their number."""
        limit = _smallest_limit(workers)
        teams = (team for team in range(1, self.most + 1) if self.limit(team) <= limit)
        return next(teams, self.most + 1)

    def fits_whole(self, workers: Mapping[str, Any], problems: int) -> bool:
        """Whether all threads of a worker can each hold one."""
        threads = max(worker["nthreads"] for worker in workers.values())
        return self.limit(1, min(threads, problems)) <= _smallest_limit(workers)

    def check(self, workers: Mapping[str, Any]) -> None:
        fewest, team = self.fewest(workers), min(len(workers), self.most)
        if fewest > team:
            raise InputError(
                f"one problem on {team} worker{'s' * (team > 1)} needs a memory limit of about "
                f"{gigabytes(self.limit(team))} on each, and it is "
                f"{gigabytes(_smallest_limit(workers))}: give the workers more memory"
                + f", or start {fewest} of them"
                * (fewest <= self.most)
            )


def _smallest_limit(workers: Mapping[str, Any]) -> float:
    return min((w["memory_limit"] or math.inf for w in workers.values()), default=math.inf)


class Roster:
    """Gives each problem an equal part of the workers, and no worker two problems."""

    def __init__(self, link: Link, needs: Needs, problems: int):
        self.link, self.needs, self.problems = link, needs, problems
        self.busy: set[str] = set()
        self.lock = Lock()

    @contextmanager
    def team(self) -> Iterator[list[str]]:
        """The addresses of a team, as soon as enough workers are free."""
        self.link.workers(age=0)
        while not (chosen := self._take()):
            self.link.sleep()
        try:
            yield chosen
        finally:
            with self.lock:
                self.busy -= set(chosen)

    def outgrown(self, team: list[str]) -> bool:
        with self.lock:
            size = len(self._best(self.busy - set(team)))
        return size > 0 and self.needs.share(size) <= WORTHWHILE * self.needs.share(len(team))

    def problem_ended(self) -> None:
        with self.lock:
            self.problems -= 1

    def _take(self) -> list[str]:
        with self.lock:
            chosen = self._best(self.busy)
            self.busy |= set(chosen)
            return chosen

    def _best(self, busy: set[str]) -> list[str]:
        needs = self.needs
        # A worker that joins with too little memory for any share is passed over.
        workers = {
            address: worker
            for address, worker in self.link.workers().items()
            if (worker["memory_limit"] or math.inf) >= needs.limit(needs.most)
        }
        free, fewest = (
            [address for address in workers if address not in busy],
            needs.fewest(workers),
        )
        if not self.link.has_workers(fewest) or len(free) < fewest:
            return []
        size = max(fewest, min(len(free), len(workers) // self.problems, needs.most))
        # The round waits for the largest share, so workers that do not shrink it stay free.
        return free[: math.ceil(needs.vectors / needs.share(size))]

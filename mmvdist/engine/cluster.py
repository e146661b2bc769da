"""The Dask executor. It decides whether problems go to workers whole, or split by vector."""

import logging
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from queue import Empty, SimpleQueue
from threading import Event

from distributed import Client, Future

from mmvdist.engine import checkpoints, resident
from mmvdist.engine.executor import Ending, Executor, Task, attempt
from mmvdist.engine.job import Failure, Job, Lost
from mmvdist.engine.link import POLL, Link, pack
from mmvdist.engine.roster import Needs, Roster
from mmvdist.engine.rounds import Watch
from mmvdist.engine.share import Share
from mmvdist.engine.team import Outgrown, Workers
from mmvdist.engine.threads import side_by_side
from mmvdist.problem.source import Source

log = logging.getLogger("mmvdist")

LOSSES = 8  # a problem is given up once it has lost this many workers since its last checkpoint
DASK_LOSSES = 4  # Dask gives a task back after this many
STRAGGLERS = 15.0  # seconds after a cluster's first worker in which more are awaited
TEAMS = 32  # the split problems that may run at once, or more if there are more workers


class OnCluster(Executor):
    def __init__(self, source: Source, client: Client):
        super().__init__(source)
        self.link, self.needs = Link(client), Needs(source)
        self._await_workers()
        self.needs.check(self.link.workers())

    def _await_workers(self) -> None:
        link = self.link
        if link.has_workers(1):
            return
        # An adaptive cluster starts workers only for tasks that wait.
        demand = link.client.submit(abs, 0, pure=False)
        while not link.has_workers(1):
            link.sleep()
        # The cluster is starting up, so the workers that are missing may be on their way.
        deadline = time.monotonic() + STRAGGLERS
        while (fewest := self.needs.fewest(link.workers())) <= self.needs.most:
            if link.has_workers(fewest) or time.monotonic() > deadline:
                break
            link.sleep()
        demand.release()

    def run(self, task: Task, jobs: Sequence[Job], watch: Watch) -> Iterator[tuple[Job, Ending]]:
        self.link.stopped = Event()
        while not (workers := self.link.workers(age=0)) and not self.link.has_workers(1):
            self.link.sleep()
        spare = self.needs.most > 1 and len(workers) >= 2 * len(jobs)
        if len(jobs) > 1 and not spare and workers and self.needs.fits_whole(workers, len(jobs)):
            return self._run_whole(task, jobs)
        one = partial(self._run_split, Roster(self.link, self.needs, len(jobs)), task)
        threads = min(len(jobs), max(TEAMS, len(workers)))
        return side_by_side(one, jobs, watch, threads, self.link.stopped)

    def _run_whole(self, task: Task, jobs: Sequence[Job]) -> Iterator[tuple[Job, Ending]]:
        """Each problem as one task, which Dask moves to another worker if its own is lost."""
        link, vectors, waiting = self.link, range(self.source.vectors), deque(jobs)
        running: dict[Future, Job] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        losses: Counter[tuple] = Counter()
        try:
            while waiting or running:
                # Enough of a queue for an adaptive cluster to grow, and no more for the scheduler.
                room = 32 + 4 * sum(worker["nthreads"] for worker in link.workers().values())
                while waiting and len(running) < room:
                    job = waiting.popleft()
                    share = Share(job, self.source.part(job.index, vectors), vectors)
                    call = pack(resident.run_whole, task, share)
                    future = link.submit(call, key=f"problem-{uuid.uuid4().hex}")
                    running[future] = job
                    future.add_done_callback(ended.put)
                try:
                    future = ended.get(timeout=POLL)
                except Empty:
                    self._check_on_workers()
                    continue
                job = running.pop(future)
                try:
                    ending = link.wait(link.client.gather, future)
                except Lost:
                    # Dask also blames the tasks that only waited on a worker when it died.
                    place = job.entry, checkpoints.reached(job.folder)
                    losses[place] += DASK_LOSSES
                    if losses[place] < LOSSES:
                        waiting.append(job)
                        continue
                    ending = _killer()
                finally:
                    future.release()
                yield job, ending
        finally:
            for future in running:
                future.release()

    def _check_on_workers(self) -> None:
        workers = self.link.workers()
        if self.link.has_workers(1) and all(w["status"] == "paused" for w in workers.values()):
            self.link.check_progress(workers)

    def _run_split(self, roster: Roster, task: Task, job: Job, watch: Watch) -> Ending:
        """One problem on a team. A new team starts from the last checkpoint."""
        losses, size = 0, 0
        try:
            while losses < LOSSES:
                with roster.team() as addresses:
                    if size and len(addresses) != size:
                        log.info("going on with a team of %d", len(addresses))
                    size = len(addresses)
                    team = Workers(self.link, addresses, partial(roster.outgrown, addresses))
                    try:
                        with closing(team):
                            team.load(self.source, job)
                            return attempt(task, job, team, watch)
                    except Outgrown:
                        losses = 0
                    except Lost as loss:
                        losses = 1 if team.checkpoints else losses + 1
                        self.link.sleep()  # the scheduler may not know yet, or be the cause
                        back = "the last checkpoint" if job.store else "the start"
                        log.warning("%s: going back to %s", loss, back)
            return _killer()
        finally:
            roster.problem_ended()


def _killer() -> Failure:
    return Failure("its workers kept dying: if they ran out of memory, give them more")

"""The runs of a study take turns on one pool of workers.

Each run has a thread, which opens its file, hands its slices to the pool, and seals its store. A
file is opened only when the workers will soon need its slices. So the driver's memory does not
depend on the number of files, and a killed study leaves few stores unfinished.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from mmvdist.engine.executor import Pool
from mmvdist.engine.job import Job
from mmvdist.engine.progress import Activity, Display, Progress, time_left
from mmvdist.engine.run import Membership

MOST_OPEN = 256  # files at a time
PATIENCE = 1.0  # seconds after which the pool is looked at again, since it may have grown

Value = TypeVar("Value")


class Turn(Progress):
    """How far one run is. It shows nothing, and sets `changed` whenever a problem ends."""

    def __init__(self, changed: Event):
        super().__init__(shown=False)
        self.changed, self.is_opening = changed, True
        self.problems = self.done = self.solved = 0
        self.verb, self.seconds = "", 0.0

    def begin(self, verb: str, problems: int, noun: str) -> None:
        super().begin(verb, problems, noun)
        self.is_opening = False
        self.changed.set()

    def activity(self, job: Job, activity: Activity) -> None:
        """A study is counted in slices."""

    def problem(self, seconds: float) -> None:
        self.done += 1
        if self.verb == "done":
            self.solved, self.seconds = self.solved + 1, self.seconds + seconds
        self.changed.set()

    @property
    def share(self) -> float:
        return self.done / self.problems if self.verb == "done" else 0.0


class Tally:
    """The progress of a whole study."""

    def __init__(self, runs: int, noun: str, shown: bool):
        self.runs, self.noun, self.display = runs, noun, Display(shown)
        self.ended = self.without_work = self.slices = 0
        self.started = time.monotonic()

    def add(self, ended: Turn) -> None:
        self.ended, self.slices = self.ended + 1, self.slices + ended.solved
        self.without_work += not ended.solved

    def show(self, running: Sequence[Turn]) -> None:
        """The time left takes the files to come to be like those that were solved so far."""
        slices = self.slices + sum(turn.solved for turn in running)
        share = self.ended + sum(turn.share for turn in running)
        text = f"{self.ended} of {self.runs} {self.noun} and {slices} slices done"
        if (worked := share - self.without_work) > 0:
            text += time_left((time.monotonic() - self.started) * (self.runs - share) / worked)
        elif any(turn.verb == "checked" for turn in running):
            text += ": checking the earlier run"
        self.display.show(text, share / self.runs, always=self.ended == self.runs)


def in_turns(
    runs: Sequence[Callable[[Membership], Value]], pool: Pool, tally: Tally
) -> Iterator[Value]:
    """The values of the `runs` as they end. If one raises, or the caller stops, all others stop."""
    waiting, changed = deque(runs), Event()
    running: dict[Future[Value], Turn] = {}

    def has_room() -> bool:
        # Readers change the process's filters of warnings, so only one file is opened at a time.
        if len(running) >= MOST_OPEN or any(turn.is_opening for turn in running.values()):
            return False
        return sum(turn.problems - turn.done for turn in running.values()) < pool.queue_length()

    with ThreadPoolExecutor(MOST_OPEN, "mmvdist-study") as threads:
        try:
            while waiting or running:
                pool.runs = len(waiting) + len(running)
                if waiting and has_room():
                    turn = Turn(changed)
                    future = threads.submit(waiting.popleft(), Membership(pool, turn))
                    running[future] = turn
                    future.add_done_callback(lambda _: changed.set())
                changed.wait(PATIENCE)
                changed.clear()
                for future in [future for future in running if future.done()]:
                    tally.add(running.pop(future))
                    yield future.result()
                tally.show(list(running.values()))
        finally:
            pool.stop()
            tally.display.close()

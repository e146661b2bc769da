"""What a round costs on so many workers, and whether another number of them would pay.

    T = step · ⌈vectors / W⌉ + scale · (ROUND + TASK · W + HOP · levels + 2 · links · size / SPEED)

The constants are from two cores on loopback. A run measures `step`, `size` and `scale` for itself.
"""

import math
import statistics
import time
from typing import NamedTuple

FAN = 4  # the children of a node in the tree that carries a round's messages
ROUND, TASK, HOP = 5e-3, 8.5e-3, 5e-3  # seconds for a round, each worker's tasks, and each level
SPEED = 4e8  # bytes a second between two workers
# Before any round, a step is guessed from its memory, and so is the size of the weights.
STEP_SPEED, WEIGHTS_SHARE = 4e8, 0.1
WHOLE = 0  # in place of a number of workers: one that runs the rounds without the driver
WORTHWHILE = 0.8  # workers read and compile again, so a change must cut a round to this share
RECENT = 3  # the rounds whose median counts


def levels(workers: int) -> int:
    """The number of the tree's levels below its root."""
    return 0 if workers <= 1 else 1 + levels(math.ceil(workers / FAN))


class Costs(NamedTuple):
    vectors: int
    step: float  # seconds for one vector
    size: float  # bytes of the message to the workers, and about as many of their answer
    scale: float = 1.0  # how much slower this cluster passes messages than the constants say

    @classmethod
    def guess(cls, vectors: int, bytes_each: float) -> "Costs":
        return cls(vectors, bytes_each / STEP_SPEED, WEIGHTS_SHARE * bytes_each)

    def messages(self, workers: int) -> float:
        links = 1 + levels(workers) * min(workers - 1, FAN)  # that a message passes in turn
        waits = ROUND + TASK * workers + HOP * levels(workers)
        return self.scale * (waits + 2 * links * self.size / SPEED)

    def seconds(self, workers: int) -> float:
        if workers == WHOLE:
            return self.step * self.vectors
        return self.step * math.ceil(self.vectors / workers) + self.messages(workers)

    def best(self, fewest: int, most: int) -> int:
        """The quickest number of workers. `WHOLE` shows no progress, so it must clearly pay."""
        split = min(range(fewest, most + 1), key=self.seconds)
        is_small = fewest == 1 and self.seconds(WHOLE) < WORTHWHILE * self.seconds(split)
        return WHOLE if is_small else split


class BetterPlan(Exception):
    """The problem should start anew on other workers, by these measured `costs`."""

    def __init__(self, costs: Costs):
        super().__init__(costs)
        self.costs = costs


class Stopwatch:
    """Times the rounds on `workers`. `choices` are the fewest and the most to change to, if any."""

    def __init__(self, costs: Costs, workers: int, choices: tuple[int, int] | None):
        self.costs, self.workers, self.choices = costs, workers, choices
        self.started = time.monotonic()
        self.invested: float | None = None  # seconds that starting anew would spend again
        self.lost = 0.0  # seconds that a better plan would have saved since then
        self.rounds: list[tuple[float, float]] = []

    def round(self, computing: float, in_all: float, size: float | None = None) -> None:
        """Raises `BetterPlan` once keeping on has cost as much as starting anew would."""
        if self.invested is None:  # this round compiled
            self.invested = time.monotonic() - self.started
            return
        self.rounds = [*self.rounds, (computing, max(in_all - computing, 0))][-RECENT:]
        if len(self.rounds) < RECENT:
            return
        computing, waiting = map(statistics.median, zip(*self.rounds, strict=True))
        largest = math.ceil(self.costs.vectors / max(self.workers, 1))
        costs = self.costs._replace(step=computing / largest, size=size or self.costs.size)
        if self.workers != WHOLE and (expected := costs.messages(self.workers)):
            costs = costs._replace(scale=costs.scale * waiting / expected)
        self.costs = costs
        if self.choices is None:
            return
        now, best = costs.seconds(self.workers), costs.seconds(costs.best(*self.choices))
        if best >= WORTHWHILE * now:
            self.invested, self.lost = time.monotonic() - self.started, 0.0
            return
        self.lost += now - best
        if self.lost > self.invested:
            raise BetterPlan(costs)

"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time
from typing import Any, NamedTuple

from mmvdist.engine.job import Job
from mmvdist.messages import Stage

SECONDS_BETWEEN_LINES, SECONDS_BETWEEN_DRAWINGS = 5, 0.1
RECENT = 5  # the rounds whose fall of the change is taken to go on


class Activity(NamedTuple):
    """What one problem is busy with."""

    words: str
    stage: Stage | None = None  # if it has rounds
    is_counted: bool = False  # whether it runs all of them, if it has no tolerance


class Watch:
    """Is told how a problem goes, by the thread that runs it. This one ignores all."""

    def activity(self, job: Job, activity: Activity) -> None:
        """The problem turns to something else."""

    def round(self, job: Job, number: int, change: float) -> None:
        """A round has ended."""


class Display:
    """One line of text that changes. A log gets it every few seconds."""

    def __init__(self, shown: bool):
        self.shown, self.printed = shown, -math.inf
        self.bar: Any = None

    def show(self, text: str, share: float | None = None, always: bool = False) -> None:
        """`share` is how much of the work is done, if that is known."""
        is_terminal = sys.stderr.isatty()
        gap = SECONDS_BETWEEN_DRAWINGS if is_terminal else SECONDS_BETWEEN_LINES
        if not self.shown or not (always or time.monotonic() - self.printed > gap):
            return
        self.printed = time.monotonic()
        if is_terminal:
            self._draw(text, share)
        else:
            print(text, file=sys.stderr, flush=True)

    def _draw(self, text: str, share: float | None) -> None:
        from tqdm import tqdm

        if self.bar is None:
            self.bar = tqdm(total=1, leave=False, bar_format="{desc}")
        self.bar.bar_format = "{desc}" if share is None else "|{bar:15}| {desc}"
        self.bar.n = share or 0
        self.bar.set_description_str(text)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


def time_left(seconds: float) -> str:
    """A phrase to add to a line, or nothing if the time is unknown or too short to matter."""
    if not 1 <= seconds < math.inf:
        return ""
    if seconds < 100:
        return f", about {seconds:.0f} s left"
    minutes = seconds / 60
    return (
        f", about {minutes:.0f} min left" if minutes < 100 else f", about {minutes / 60:.1f} h left"
    )


class Progress(Watch):
    """Counts finished problems, or follows the stages and rounds of a single one."""

    def __init__(self, shown: bool):
        self.display, self.current = Display(shown), Activity("")
        self.rounds: list[tuple[float, float]] = []  # the end and the change of the recent ones

    def begin(self, verb: str, problems: int, noun: str) -> None:
        """So many `problems` are to be "done" or "checked". The `noun` may be "slices"."""
        self.verb, self.problems, self.noun = verb, problems, noun
        self.done, self.started = 0, time.monotonic()

    def activity(self, job: Job, activity: Activity) -> None:
        self.current, self.rounds = activity, []
        if self.problems == 1 and activity.stage is None:
            self.display.show(activity.words, always=sys.stderr.isatty())

    def round(self, job: Job, number: int, change: float) -> None:
        if self.problems > 1 or (stage := self.current.stage) is None:
            return
        self.rounds = [*self.rounds, (time.monotonic(), change)][-RECENT:]
        text = f"{self.current.words}: round {number}"
        text += f", change {change:.1e}" if math.isfinite(change) else ""
        left = self._rounds_left(stage, number)
        if left is None:
            self.display.show(text)
            return
        each = (self.rounds[-1][0] - self.rounds[0][0]) / (len(self.rounds) - 1)
        phrase = time_left(left * each)
        self.display.show(text + (phrase and f"{phrase} in this stage"), number / (number + left))

    def _rounds_left(self, stage: Stage, number: int) -> float | None:
        """In this stage, if the change goes on falling by the same factor in each round."""
        (_, first), (_, last), steps = self.rounds[0], self.rounds[-1], len(self.rounds) - 1
        if not steps:
            return None
        if not stage.tolerance:
            return stage.max_rounds - number if self.current.is_counted else None
        if not 0 < last < first < math.inf:
            return None
        needed = steps * math.log(last / stage.tolerance) / math.log(first / last)
        return min(max(needed, 0), stage.max_rounds - number)

    def problem(self, seconds: float) -> None:
        """One has ended, after so many `seconds` on its workers."""
        self.done += 1
        if self.problems > 1:
            left = (time.monotonic() - self.started) * (self.problems / self.done - 1)
            text = f"{self.done} of {self.problems} {self.noun} {self.verb}{time_left(left)}"
            self.display.show(text, self.done / self.problems, always=self.done == self.problems)

    def close(self) -> None:
        self.display.close()

"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time
from typing import Any

from mmvdist.engine.job import Job

SECONDS_BETWEEN_LINES = 5


class Progress:
    """Counts finished problems, or the rounds of a single one."""

    def __init__(self, problems: int, shown: bool):
        self.problems, self.shown, self.done, self.printed = problems, shown, 0, -math.inf
        self.bar: Any = None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            unit = " problems" if problems > 1 else " rounds"
            self.bar = tqdm(total=problems if problems > 1 else None, unit=unit, leave=False)

    def round(self, job: Job, number: int, change: float) -> None:
        if self.problems > 1:
            return
        words = f"change {change:.1e}" if math.isfinite(change) else ""
        if self.bar is not None:
            self.bar.set_postfix_str(words, refresh=False)
            self.bar.update()
        else:
            self._line(f"round {number}: {words}" if words else f"round {number}")

    def problem(self) -> None:
        self.done += 1
        if self.problems == 1:
            return
        if self.bar is not None:
            self.bar.update()
        else:
            self._line(f"{self.done} of {self.problems} problems done", self.done == self.problems)

    def _line(self, text: str, always: bool = False) -> None:
        if self.shown and (always or time.monotonic() - self.printed > SECONDS_BETWEEN_LINES):
            print(text, file=sys.stderr, flush=True)
            self.printed = time.monotonic()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

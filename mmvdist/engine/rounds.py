"""The round loop: one problem, from its data or its last checkpoint to its report."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from mmvdist.engine import checkpoints
from mmvdist.engine.checkpoints import Position
from mmvdist.engine.job import Changed, Failure, Job, Report
from mmvdist.engine.pieces import Piece, deliver
from mmvdist.engine.share import Reply, summarise
from mmvdist.precision import precision
from mmvdist.protocol import Stage, State

log = logging.getLogger("mmvdist")

Watch = Callable[[Job, int, State], None]
Outcome = tuple[Report, list[Piece]]

# Checkpoints take at most about one part in this many of a run's time.
THRIFT = 20


class Team(Protocol):
    """All shares of one problem. A single `Share` is one."""

    def answer(self, call: str, *arguments: Any) -> Reply:
        """Make the same call on every share, and combine the replies."""

    def checkpointed(self) -> None:
        """Learn that a checkpoint is whole. A team that wants to change raises now."""


def run_problem(job: Job, team: Team, watch: Watch | None = None) -> Outcome:
    """Solve `job`, or if that is done already, check that its data are still the same."""
    if report := checkpoints.load_report(job):
        if report.digest != data_digest(team):
            raise Changed(job.entry)
        return report, []
    try:
        return _Run(job, team, watch).to_end()
    except Failure:
        checkpoints.forget(job)  # so that a resumed run accepts mended data
        raise


def data_digest(team: Team) -> str:
    return f"{team.answer('digest')[0]['digest']:x}"


class _Run:
    def __init__(self, job: Job, team: Team, watch: Watch | None):
        self.job, self.team, self.watch = job, team, watch
        self.pieces: list[Piece] = []
        totals = self._ask("survey")
        self.summary, self.single = summarise(job, totals), bool(totals["max_single"])
        self.stages = job.method.stages(self.summary)
        self._ask("normalise", self.summary)
        self.at = Position(Report(f"{totals['digest']:x}"))
        try:
            self._restore()
        except checkpoints.Damaged as damage:
            log.warning("the checkpoint %s is damaged: starting that problem again", damage)
            self._ask("restore", None)
        self.next_checkpoint = time.monotonic() + job.checkpoint_seconds

    def _restore(self) -> None:
        if saved := checkpoints.load(self.job.folder):
            position, states = saved
            if position.report.digest != self.at.report.digest:
                raise Changed(self.job.entry)
            self._ask("restore", states)
            self.at = position

    def to_end(self) -> Outcome:
        at, method = self.at, self.job.method
        with precision(self.summary.dtype):
            while at.stage < len(self.stages):
                self._loop(self.stages[at.stage])
                at.stage, at.round = at.stage + 1, 0
            statistics = self._ask("finish", at.shared)
            at.report.warning = statistics.get("warning")
            at.report.parameters = self._keep(method.conclude(self.summary, at.shared, statistics))
        checkpoints.save_report(self.job, at.report)
        return at.report, self.pieces

    def _loop(self, stage: Stage) -> None:
        at, (tolerance, max_rounds) = self.at, stage.stopping(self.summary)
        if not at.round:
            statistics = self._ask("begin", at.stage, at.shared)
            at.shared = self._keep(stage.start(self.summary, at.shared, statistics))
        while True:
            change = self._round(stage).get("change", math.inf)
            # The first round's change is from a guess, with a θ that has not yet seen the data.
            if tolerance is not None and change <= tolerance and at.round > 1:
                return
            if at.round >= max_rounds:
                if tolerance is not None and not stage.preliminary:
                    at.report.unmet = tolerance
                return
            self._checkpoint()

    def _round(self, stage: Stage) -> State:
        at, started, number = self.at, time.monotonic(), {"round": self.at.round}
        statistics = self._ask("step", at.stage, stage.message(at.shared) | number)
        shared, record = stage.update(self.summary, at.shared, statistics | number)
        at.shared, record, at.round = self._keep(shared), self._keep(record), at.round + 1
        if any(math.isnan(value) for value in record.values()):
            raise Failure(
                f"round {at.round} gave NaN: check that the parameters suit the data's units "
                "(or leave them out), or give the data in double precision"
            )
        if not stage.preliminary:
            at.report.history.append(record | {"seconds": time.monotonic() - started})
        if self.watch:
            self.watch(self.job, at.round, record)
        return record

    def _checkpoint(self) -> None:
        folder, started = self.job.folder, time.monotonic()
        if folder is None or started < self.next_checkpoint:
            return
        states = checkpoints.new_folder(folder)
        self._ask("save", states)
        checkpoints.save(folder, states, self.at)
        seconds, now = self.job.checkpoint_seconds, time.monotonic()
        self.next_checkpoint = now + (seconds and max(seconds, THRIFT * (now - started)))
        self.team.checkpointed()

    def _ask(self, call: str, *arguments: Any) -> State:
        statistics, pieces = self.team.answer(call, *arguments)
        self.pieces += pieces
        return statistics

    def _keep(self, found: State) -> State:
        rest, pieces = deliver(found, self.job, self.single)
        self.pieces += pieces
        return rest

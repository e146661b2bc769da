"""The round loop: one problem, from its data or its last checkpoint to its result."""

import math
import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Protocol

from mmvdist import __version__
from mmvdist.checks import residuals
from mmvdist.engine import states
from mmvdist.engine.job import (
    DataChangedError,
    Job,
    JobResult,
    ProblemError,
    ProblemStatus,
    Start,
    Written,
)
from mmvdist.engine.progress import Activity, Watch
from mmvdist.engine.shard import Answer
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.checkpoints import CorruptCheckpointError, Position
from mmvdist.engine.storage.integrity import joined
from mmvdist.engine.storage.pieces import Piece, as_pieces, extent, write, write_whole_files
from mmvdist.engine.storage.run_spec import changed_inputs
from mmvdist.messages import Gathered, Result, Round, Stage, State
from mmvdist.methods.base import Shared
from mmvdist.methods.stages import stages_of
from mmvdist.precision import precision
from mmvdist.reductions import numbers_on_host, on_host
from mmvdist.survey import Survey

# Checkpoints take at most about this share of a run's time.
CHECKPOINT_SHARE = 0.05


class Shards(Protocol):
    """All shards of one problem. A single `Shard` will do."""

    def answer(self, call: str, *arguments: Any) -> Answer:
        """Make the same call on every shard, and combine the answers."""

    def checkpointed(self) -> None:
        """Learn that a checkpoint is whole. If the workers are to change, this raises."""


def check_problem(job: Job, shards: Shards, watch: Watch) -> JobResult:
    """Only read the problem's inputs for their hashes, and what an earlier run has written."""
    watch.activity(job, Activity("checking the earlier run"))
    return JobResult(_hashed(shards), [], is_lost=shards.answer("losses").statistics.any)


def _hashed(shards: Shards) -> ProblemStatus:
    return ProblemStatus(shards.answer("hashes").statistics.inputs())


def run_problem(job: Job, shards: Shards, watch: Watch) -> JobResult:
    """Solve `job`, or if that is done already, check that its inputs are still the same.

    A job with `copies` goes only as far as they are alike.
    """
    if status := checkpoints.load_status(job.folder):
        _check_inputs(status, _hashed(shards))
        return JobResult(status, [])
    watch.activity(job, Activity("reading and preparing the data"))
    totals = shards.answer("survey").statistics
    if not totals.vectors:
        return _finish_empty(totals)
    try:
        loop = _Loop(job, shards, watch, totals)
        return loop.share_start() if job.copies else loop.run()
    except ProblemError:
        job.check_store()
        checkpoints.forget(job)  # so that a resumed run accepts mended data
        raise


def _finish_empty(totals: Survey) -> JobResult:
    """A problem with no data, such as land in a map of the sea, has no result of its own.

    Nothing is stored of it, so that a resumed run looks at its data again.
    """
    return JobResult(ProblemStatus(totals.inputs(), is_empty=True), [])


def _check_inputs(stored: ProblemStatus, present: ProblemStatus) -> None:
    if names := changed_inputs(stored.inputs, present.inputs):
        raise DataChangedError(f"the {names} changed during the run")


class _Loop:
    def __init__(self, job: Job, shards: Shards, watch: Watch, totals: Survey):
        self.job, self.shards, self.watch = job, shards, watch
        self.pieces: list[Piece] = []
        may_be_zero, self.single = job.method._takes_zero_data, totals.single
        info = totals.info(job.vectors, job.options, job.entry, may_be_zero)
        saved = checkpoints.last_position(job.folder)
        if saved and saved.state_version == job.method.state_version:
            info = replace(info, banded=info.banded and saved.banded)
        self.info = job.method._amended(replace(info, parameter_prior=job.parameter_prior))
        self.stages = stages_of(job.method, self.info)
        shards.answer("normalise", self.info)
        status = ProblemStatus(totals.inputs(), doubts=totals.rim.doubts() if totals.rim else [])
        self.position = Position(status, job.method.state_version, banded=info.banded)
        self.shared: State = Shared()
        try:
            self._restore()
        except CorruptCheckpointError as damaged:
            self.position.status.restart = f"the checkpoint {damaged} is damaged"
            shards.answer("restore", None)
        self.next_checkpoint = time.monotonic() + job.checkpoint_seconds

    def _restore(self) -> None:
        folder, fresh = self.job.folder, self.position
        if (start := self.job.start) is not None:
            self.position = deepcopy(start.position)
            self.shared = on_host(states.unflatten(start.shared, self.stages[-1].method.Shared))
            self.shards.answer("restore_start")
        if folder is None or (saved := checkpoints.load_position(folder)) is None:
            return
        _check_inputs(saved.status, fresh.status)
        if saved.state_version != fresh.state_version:
            release = saved.status.release
            fresh.status.restart = (
                f"the checkpoint of mmvdist {release} holds another kind of state"
            )
            return
        shared = checkpoints.load_shared(folder, self.stages[saved.stage])
        self.shards.answer("restore", folder / saved.states, saved.stage)
        saved.status.inputs, saved.status.release = fresh.status.inputs, __version__
        self.position, self.shared = saved, shared

    def run(self) -> JobResult:
        position = self.position
        with precision(self.info.dtype):
            self._run_stages(len(self.stages))
            words = "drawing the error bars" if self.job.options.std else "writing the result"
            self.watch.activity(self.job, Activity(words))
            statistics = self._ask("local_result", self.shared)
            self._keep(self.job.method.global_result(self.info, self.shared, statistics))
        position.status.parameters.setdefault("noise_model", "white")
        self.job.check_store()
        checkpoints.save_status(self.job, position.status)
        return JobResult(position.status, self.pieces)

    def share_start(self) -> JobResult:
        """Set the last stage up, and leave that as the checkpoint of this job and its copies."""
        job, position, last = self.job, self.position, self.stages[-1]
        with precision(self.info.dtype):
            self._run_stages(len(self.stages) - 1)
            self._enter(last)
        if job.store is None:
            shared = states.flatten(self.shared, last.method.Shared)
            start = Start(position, shared, self.shards.answer("arrays").statistics.by_name)
            return JobResult(position.status, [], start)
        for entry in (*job.copies, job.entry):
            self._save(last, replace(job, entry=entry))
        return JobResult(position.status, [])

    def _run_stages(self, stop: int) -> None:
        position = self.position
        while position.stage < stop:
            self._run_stage(self.stages[position.stage])
            position.stage, position.round, position.is_set_up = position.stage + 1, 0, False

    def _enter(self, stage: Stage) -> None:
        position = self.position
        self.info = replace(self.info, tolerance=stage.tolerance or 0.0)
        self.shards.answer("enter_stage", position.stage)
        if not (position.round or position.is_set_up):
            statistics = self._ask("init_local", self.shared)
            self.shared = on_host(stage.method.init_global(self.info, self.shared, statistics))
        position.is_set_up, position.has_start = True, stage is self.stages[-1]

    def _run_stage(self, stage: Stage) -> None:
        position = self.position
        is_new = not (position.round or position.is_set_up)
        if is_new and not stage.method._is_needed(self.info, self.shared):
            return
        self._announce(stage)
        self._enter(stage)
        may_grow = bool(self.job.method._length) and stage is self.stages[-1]
        while True:
            # A last round may be cut short and sums things up, so a longer run takes it again.
            if may_grow and position.round == stage.max_rounds - 1:
                self._save(stage, self.job)
            record = self._round(stage)
            if stage.is_over(position.round, record):
                return
            if position.round >= stage.max_rounds:
                if not stage.preliminary:
                    position.status.unmet = stage.tolerance
                return
            self._checkpoint(stage)

    def _announce(self, stage: Stage) -> None:
        words, count = stage.method._activity, len(self.stages)
        if count > 1:
            words += f" (stage {self.position.stage + 1} of {count})"
        is_counted = bool(stage.method._length) or not stage.preliminary
        self.watch.activity(self.job, Activity(words, stage, is_counted))

    def _round(self, stage: Stage) -> Round:
        position, started = self.position, time.monotonic()
        statistics = self._ask("local_step", position.round, states.for_workers(self.shared))
        info = replace(self.info, round=position.round)
        shared, record = stage.method.global_step(info, self.shared, statistics)
        self.shared = numbers_on_host(shared) if stage.method._keeps_arrays else on_host(shared)
        position.round += 1
        self._keep(Result(record.variables))
        numbers = {"objective": record.objective, "change": record.change}
        numbers |= {"residual": record.residual, **record.history}
        row = {name: float(value) for name, value in numbers.items() if value is not None}
        if any(map(math.isnan, row.values())):
            raise ProblemError(
                f"round {position.round} gave NaN: check that the parameters suit the data's units "
                "(or leave them out), or give the data in double precision"
            )
        if not stage.preliminary:
            position.status.history.append(row | {"seconds": time.monotonic() - started})
        self.watch.round(self.job, position.round, row["change"])
        return record

    def _checkpoint(self, stage: Stage) -> None:
        started = time.monotonic()
        if self.job.folder is None or started < self.next_checkpoint:
            return
        self._save(stage, self.job)
        if seconds := self.job.checkpoint_seconds:
            now = time.monotonic()
            self.next_checkpoint = now + max(seconds, (now - started) / CHECKPOINT_SHARE)
        self.shards.checkpointed()

    def _save(self, stage: Stage, job: Job) -> None:
        if (folder := job.folder) is not None:
            self.position.states = checkpoints.new_name()
            self.shards.answer("save", folder / self.position.states)
            shared = states.flatten(self.shared, stage.method.Shared)
            checkpoints.save(folder, self.position, shared)

    def _ask(self, call: str, *arguments: Any) -> Any:
        """Call a `local_` hook on all groups, and return their reduced statistics."""
        answer = self.shards.answer(call, *arguments)
        self._deliver(answer.pieces, answer.written)
        doubts = (*answer.doubts, *residuals.doubts(self.info, answer.residuals))
        attributes = {
            name: value.whole() if isinstance(value, Gathered) else value
            for name, value in answer.attributes.items()
        }
        self._keep(Result({}, attributes, answer.warnings, doubts=doubts))
        return answer.statistics

    def _deliver(self, pieces: Sequence[Piece], written: Written | None = None) -> None:
        """`written` is from workers, and covers these `pieces` beside their own writes."""
        if (store := self.job.store) is None:
            self.pieces += pieces
            return
        if pieces:
            self.job.check_store()
        for piece in write_whole_files(pieces, store):  # of a variable that some vectors lack
            write(piece, store)
        status = self.position.status
        status.written = joined(status.written, extent(pieces) if written is None else written)

    def _keep(self, result: Result) -> None:
        self._deliver(as_pieces(result.variables, self.job, self.single))
        self.position.status.parameters |= on_host(result.attributes)
        self.position.status.warnings += result.warnings
        self.position.status.doubts += result.doubts

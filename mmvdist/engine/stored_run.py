"""A run into a store: it checks what an earlier run has left there, and does the rest."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mmvdist.engine import results
from mmvdist.engine.job import DataChangedError, Written
from mmvdist.engine.loop import check_problem, run_problem
from mmvdist.engine.runner import Outcomes, Runner, Statuses
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.result_store import ResultStore
from mmvdist.engine.storage.run_spec import changed_inputs
from mmvdist.engine.units import with_units
from mmvdist.errors import InputError, RunError, RunWarning
from mmvdist.io.store import RECORD, open_store
from mmvdist.notices import log, warn


class StoredRun:
    def __init__(self, runner: Runner, output: ResultStore):
        self.runner, self.output, self.labels = runner, output, runner.labels
        self.done: Statuses = {}  # the problems that an earlier run finished
        self.lost: list[int] = []  # those of which it has written something that is gone or torn

    def finish(self, kind: str) -> Outcomes:
        """The outcomes of all problems, or in a store that was finished of those done again."""
        runner, output = self.runner, self.output
        if not output.fresh:
            self._recall()
        # The summary of a posterior depends on all its draws.
        if output.is_extended or (output.finished and self.lost and runner.job.method._length):
            output.reopen()
            self.done = {}
        if output.finished and not self.lost:
            output.close()
            log.info("%s is finished already", output.final)
            return Outcomes()
        runner.job = replace(runner.job, store=output.draft, owner=output.owner)
        try:
            output.open(self.lost)
            return self._mend() if output.finished else self._solve(kind)
        except DataChangedError as change:
            raise output.refusal(f"other data ({change})") from None
        except Exception as error:
            if output.abandon() and isinstance(error, RunError):
                error.args = (f"{error}\nthe work so far is kept: add --resume (resume=True)",)
            raise

    def _recall(self) -> None:
        """Read the earlier run's inputs and outputs again, before anything is written."""
        output, job, begun, checkpoint_holds = self.output, self.runner.job, {}, False
        for entry in [] if output.finished else output.begun():
            folder = replace(job, entry=entry, store=output.draft).folder
            if status := checkpoints.load_status(folder):
                status.written = status.written or output.always_written()
                self.done[entry] = begun[entry] = status
            elif position := checkpoints.last_position(folder):
                begun[entry] = position.status
                checkpoint_holds |= position.state_version == job.method.state_version
        written = {entry: status.written for entry, status in begun.items()}
        present = self._checked(output.all_written() if output.finished else written)
        if change := self._changed_input(present, begun):
            output.start_again(f"other data ({change})")
            self.done = {}
        elif output.finished and not output.has_its_tables():
            warn(f"{output.final} has lost files, so it is solved again", RunWarning)
            output.replace_whole()
        else:
            self._drop(sorted(present.lost))
            self._say_where(checkpoint_holds)

    def _checked(self, written: Mapping[int, Written]) -> Outcomes:
        job = replace(self.runner.job, store=self.output.draft)
        jobs = [replace(job, entry=entry, written=own) for entry, own in written.items()]
        present = self.runner.run_all(check_problem, jobs, "checked")
        if present.failed:
            raise InputError(results.faults(present.failed, self.labels))
        return present

    def _changed_input(self, present: Outcomes, begun: Statuses) -> str | None:
        finished = self.output.finished
        if finished and (names := changed_inputs(finished, present.inputs())):
            return f"a change in the {names}"
        for entry, status in begun.items():
            if names := changed_inputs(status.inputs, present.statuses[entry].inputs):
                return f"a change in the {names} of {self.labels.name(entry) or 'the problem'}"
            status.inputs = present.statuses[entry].inputs
        return None

    def _drop(self, lost: list[int]) -> None:
        if lost:
            where = results.where(lost, self.labels)
            text = f"{where}files of {self.output.final} are lost or torn, so it is solved again"
            warn(text, RunWarning)
        self.lost = lost
        self.done = {entry: self.done[entry] for entry in self.done.keys() - lost}

    def _say_where(self, checkpoint_holds: bool) -> None:
        if self.output.is_extended:
            log.info("extending the run in %s", self.output.final)
        elif self.done:
            log.info("resuming: %d of %d problems are done", len(self.done), self.labels.entries)
        elif checkpoint_holds:
            log.info("resuming from the last checkpoint")

    def _solve(self, kind: str) -> Outcomes:
        runner, output = self.runner, self.output
        outcomes = runner.solve(self.done)
        if runner.job.method._length:
            output.arrays.drop_outgrown()
        names = {name for status in outcomes.statuses.values() for name in status.written}
        self._write_zeros(outcomes, names)
        small = runner.small_variables(outcomes, output.arrays.variables)
        record = output.final_record(outcomes.inputs(), outcomes.statuses, small)
        small.attrs[RECORD] = json.dumps(record)
        self._shrink(small.attrs)
        output.seal(kind, with_units(small, runner.units), runner.units, whole=not outcomes.failed)
        return outcomes

    def _mend(self) -> Outcomes:
        """Solve the lost problems of a finished store. Its tables stay as they are."""
        runner, output = self.runner, self.output
        outcomes = runner.run_all(run_problem, runner.jobs(self.lost))
        if outcomes.failed:
            raise RunError(results.faults(outcomes.failed, self.labels))
        written = output.all_written()
        self._write_zeros(outcomes, {name for entry in self.lost for name in written[entry]})
        self._shrink(open_store(output.draft.url).attrs)
        output.arrays.name_units(runner.units)
        output.close()
        return outcomes

    def _write_zeros(self, outcomes: Outcomes, names: Iterable[str]) -> None:
        self.runner.job.check_store()
        for entry in self.runner.all_zero(outcomes):
            index = self.labels.index(entry)
            outcomes.statuses[entry].written = self.output.arrays.write_zeros(names, index)

    def _shrink(self, attributes: Mapping[Any, Any]) -> None:
        self.runner.job.check_store()
        self.output.arrays.shrink(self.runner.batch.used_sizes(attributes))

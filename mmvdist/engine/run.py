"""The engine's one entry: a method on a batch of problems, to a result."""

import json
from collections.abc import Callable, Container, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, TypedDict, cast

import xarray as xr

from mmvdist import __version__
from mmvdist.engine import results
from mmvdist.engine.executor import Executor, Task
from mmvdist.engine.job import DataChangedError, Job, ProblemStatus, Start
from mmvdist.engine.local import LocalExecutor
from mmvdist.engine.loop import hash_problem, run_problem
from mmvdist.engine.progress import Progress
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.hashes import digest
from mmvdist.engine.storage.pieces import Piece, assemble
from mmvdist.engine.storage.result_store import ResultStore
from mmvdist.engine.storage.run_spec import changed_inputs
from mmvdist.engine.units import units_by_variable, with_units
from mmvdist.errors import InputError, ReliabilityWarning, RunError
from mmvdist.io.store import RECORD, open_store
from mmvdist.io.store.location import PathLike
from mmvdist.messages import SolveOptions
from mmvdist.methods.base import Rounds
from mmvdist.notices import log, warn
from mmvdist.problem.batch import Batch
from mmvdist.reliability import why_unreliable

if TYPE_CHECKING:
    from distributed import Client


# Gets the result once the whole batch is done, and returns variables and attributes to add to it.
Review = Callable[[xr.Dataset], xr.Dataset]
NO_DATA = "y holds only NaN, or too few numbers in every vector: check that it is the right array"
Statuses = dict[int, ProblemStatus]  # by the number of the problem


class RunOptions(TypedDict, total=False):
    """Where and how a run goes, which never changes its result. See `mmvdist.solve`."""

    client: "Client | None"
    store: PathLike | None
    resume: bool
    overwrite: bool
    checkpoint_seconds: float
    progress: bool


@dataclass
class _Outcomes:
    statuses: Statuses = field(default_factory=dict)
    failed: dict[int, Exception] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)
    starts: dict[int, Start | None] = field(default_factory=dict)  # of the entries that have one

    def inputs(self) -> dict[str, str]:
        """For each input, one hash over all problems."""
        each = [(entry, status.inputs) for entry, status in sorted(self.statuses.items())]
        names = each[0][1]
        return {name: digest([(entry, inputs[name]) for entry, inputs in each]) for name in names}


def run(
    batch: Batch,
    method: Rounds,
    options: SolveOptions,
    *,
    kind: str = "result",
    review: Review | None = None,
    client: "Client | None" = None,
    store: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 10.0,
    progress: bool = False,
) -> xr.Dataset:
    """The result: in memory, or with `store` read lazily from its root group."""
    if resume and store is None:
        raise InputError("resume=True continues from a store: name it with store=")
    if not isinstance(checkpoint_seconds, Real) or not checkpoint_seconds >= 0:
        raise InputError(f"the time between checkpoints is {checkpoint_seconds!r}: give 0 or more")
    labels = batch.labels
    bare_labels = replace(labels, coords={}, attrs={}, spare_coords={})
    job = Job(
        method, options, bare_labels, batch.vectors, None, checkpoint_seconds, batch.parameter_prior
    )
    output = None if store is None else ResultStore(store, batch, job, resume, overwrite)
    batch = output.batch if output else batch
    executor = _executor(batch, client)
    executor.batch = batch.with_shared_results(client)
    runner = _Runner(executor, job, review, progress)
    if output is None:
        outcomes = runner.solve({})
        written = assemble(outcomes.pieces)
        result = runner.small_variables(outcomes, lambda _: written).assign(written)
        result = with_units(result, runner.units)
    else:
        done = runner.recall(output)
        if output.is_extended:
            output.reopen()
            done = {}
        if output.finished:
            output.close()
            log.info("%s is finished already", output.final)
            result = open_store(output.final.url)
            _warn_if_unreliable(result)
            return result
        outcomes = runner.solve_into(output, done, kind)
        result = open_store(output.draft.url)
    for warning in results.troubles(outcomes.statuses, labels):
        warn(str(warning), type(warning))
    _warn_if_unreliable(result)
    if outcomes.failed:
        kept = f"{output.draft}, and --resume tries the failed ones again" if output else "`result`"
        error = RunError(f"{results.faults(outcomes.failed, labels)}\nthe others are in {kept}")
        error.result = result
        raise error
    return result


def _warn_if_unreliable(result: xr.Dataset) -> None:
    if message := why_unreliable(result):
        warn(message, ReliabilityWarning)


def _executor(batch: Batch, client: "Client | None") -> Executor:
    if client is None:
        return LocalExecutor(batch)
    from mmvdist.engine.dask.executor import DaskExecutor

    return DaskExecutor(batch, client)


class _Runner:
    def __init__(self, executor: Executor, job: Job, review: Review | None, shown: bool):
        self.executor, self.job, self.review, self.shown = executor, job, review, shown
        self.labels = executor.batch.labels
        self.units = units_by_variable(self.labels.units, job.method)

    def _jobs(self, entries: Iterable[int]) -> list[Job]:
        return [replace(self.job, entry=entry) for entry in entries]

    def _run_all(self, task: Task, jobs: list[Job], shown: bool = False) -> _Outcomes:
        outcomes = _Outcomes()
        if not jobs:
            return outcomes
        with (
            closing(Progress(len(jobs), shown)) as progress,
            closing(cast(Generator, self.executor.run(task, jobs, progress.round))) as ended,
        ):
            for job, outcome in ended:
                if isinstance(outcome, Exception):
                    outcomes.failed[job.entry] = outcome
                    checkpoints.note_failure(job, self.labels.name(job.entry), outcome)
                else:
                    outcomes.statuses[job.entry] = outcome.status
                    outcomes.pieces += outcome.pieces
                    outcomes.starts |= dict.fromkeys((job.entry, *job.copies), outcome.start)
                progress.problem()
        return outcomes

    def recall(self, output: ResultStore) -> Statuses:
        """The statuses of the problems that an earlier run finished.

        All inputs that it used are read again and compared before anything is written.
        """
        if output.fresh:
            return {}
        done, begun, checkpoint_holds = {}, {}, False
        for entry in [] if output.finished else output.begun():
            folder = replace(self.job, entry=entry, store=output.draft).folder
            if status := checkpoints.load_status(folder):
                done[entry] = begun[entry] = status
            elif position := checkpoints.last_position(folder):
                begun[entry] = position.status
                checkpoint_holds |= position.state_version == self.job.method.state_version
        if change := self._changed_input(output.finished, begun):
            output.start_again(f"other data ({change})")
            return {}
        if output.is_extended:
            log.info("extending the run in %s", output.final)
        elif done:
            log.info("resuming: %d of %d problems are done", len(done), self.labels.entries)
        elif checkpoint_holds:
            log.info("resuming from the last checkpoint")
        return done

    def _changed_input(self, finished: Mapping[str, str] | None, begun: Statuses) -> str | None:
        entries = range(self.labels.entries) if finished else begun
        present = self._run_all(hash_problem, self._jobs(entries))
        if present.failed:
            raise InputError(results.faults(present.failed, self.labels))
        if finished and (names := changed_inputs(finished, present.inputs())):
            return f"a change in the {names}"
        for entry, status in begun.items():
            if names := changed_inputs(status.inputs, present.statuses[entry].inputs):
                return f"a change in the {names} of {self.labels.name(entry) or 'the problem'}"
            status.inputs = present.statuses[entry].inputs
        return None

    def solve(self, done: Statuses) -> _Outcomes:
        """All problems but those that are `done`. It is an error if none succeeds."""
        entries = [entry for entry in range(self.labels.entries) if entry not in done]
        jobs = self._jobs(entries)
        if self.job.method._shares_start:
            starts = self._run_all(run_problem, self._first_copies(jobs), self.shown).starts
            jobs = [replace(job, start=starts.get(job.entry)) for job in jobs]
        outcomes = self._run_all(run_problem, jobs, self.shown)
        outcomes.statuses |= done
        if all(status.is_empty for status in outcomes.statuses.values()):
            if not outcomes.failed:
                raise InputError(NO_DATA)
            unusable = all(isinstance(fault, InputError) for fault in outcomes.failed.values())
            error = InputError if unusable else RunError
            raise error(results.faults(outcomes.failed, self.labels))
        return outcomes

    def _first_copies(self, jobs: list[Job]) -> list[Job]:
        """One job for each problem, of which several copies have yet to find their start."""
        problems = self.labels.entries // self.executor.batch.copies
        by_problem: dict[int, list[Job]] = {}
        for job in jobs:
            if not ((position := checkpoints.last_position(job.folder)) and position.has_start):
                by_problem.setdefault(job.entry % problems, []).append(job)
        return [
            replace(first, copies=tuple(other.entry for other in others))
            for first, *others in by_problem.values()
            if others
        ]

    def solve_into(self, output: ResultStore, done: Statuses, kind: str) -> _Outcomes:
        self.job = replace(self.job, store=output.draft, owner=output.owner)
        try:
            output.open()
            outcomes = self.solve(done)
            output.drop_outgrown()
            small = self.small_variables(outcomes, output.variables)
            small.attrs[RECORD] = json.dumps(output.final_record(outcomes.inputs(), small))
            self.job.check_store()
            output.seal(kind, with_units(small, self.units), self.units, whole=not outcomes.failed)
        except DataChangedError as change:
            raise output.refusal(f"other data ({change})") from None
        except Exception as error:
            if output.abandon() and isinstance(error, RunError):
                error.args = (f"{error}\nthe work so far is kept: add --resume (resume=True)",)
            raise
        return outcomes

    def small_variables(
        self, outcomes: _Outcomes, written: Callable[[Container], dict[str, xr.Variable]]
    ) -> xr.Dataset:
        """All of the result that workers do not write: labels, history, parameters and review."""
        labels = self.labels
        if labels.spare_coords:
            labels = results.with_used_coords(labels, written(labels.spare_coords).values())
        small = results.tabulate(outcomes.statuses, labels)
        small.attrs["mmvdist_version"] = __version__
        if outcomes.failed:
            return small.assign_attrs(failed=list(map(self.labels.name, sorted(outcomes.failed))))
        if self.review is None:
            return small
        added = self.review(small.assign(written(small.variables)))
        return small.assign(added.data_vars).assign_coords(added.coords).assign_attrs(added.attrs)

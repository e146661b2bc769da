"""All problems of a batch on an executor, and their outcomes as one result."""

from collections.abc import Callable, Container, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import cast

import xarray as xr

from mmvdist import __version__
from mmvdist.engine import results
from mmvdist.engine.executor import Executor, Task
from mmvdist.engine.job import Job, ProblemStatus, Start
from mmvdist.engine.loop import run_problem
from mmvdist.engine.progress import Progress
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.hashes import digest
from mmvdist.engine.storage.pieces import Piece, assemble
from mmvdist.engine.units import units_by_variable, with_units
from mmvdist.errors import InputError, RunError

# Gets the result once the whole batch is done, and returns variables and attributes to add to it.
Review = Callable[[xr.Dataset], xr.Dataset]
Statuses = dict[int, ProblemStatus]  # by the number of the problem


@dataclass
class Outcomes:
    statuses: Statuses = field(default_factory=dict)
    failed: dict[int, Exception] = field(default_factory=dict)
    lost: list[int] = field(default_factory=list)  # as in `JobResult`
    pieces: list[Piece] = field(default_factory=list)
    starts: dict[int, Start | None] = field(default_factory=dict)  # of the entries that have one

    def inputs(self) -> dict[str, str]:
        """For each input, one hash over all problems."""
        each = [(entry, status.inputs) for entry, status in sorted(self.statuses.items())]
        names = each[0][1]
        return {name: digest([(entry, inputs[name]) for entry, inputs in each]) for name in names}


class Runner:
    def __init__(self, executor: Executor, job: Job, review: Review | None, progress: Progress):
        self.executor, self.job, self.review, self.progress = executor, job, review, progress
        self.batch, self.labels = executor.batch, executor.batch.labels
        self.units = units_by_variable(self.labels.units, job.method)

    def jobs(self, entries: Iterable[int]) -> list[Job]:
        return [replace(self.job, entry=entry) for entry in entries]

    def run_all(self, task: Task, jobs: list[Job], verb: str = "done") -> Outcomes:
        """The `verb` is as for `Progress.begin`."""
        outcomes, progress = Outcomes(), self.progress
        if not jobs:
            return outcomes
        progress.begin(verb, len(jobs), self.batch.noun)
        ended = cast(Generator, self.executor.run(task, jobs, progress))
        with closing(progress), closing(ended):
            for job, outcome in ended:
                if isinstance(outcome, Exception):
                    outcomes.failed[job.entry] = outcome
                    checkpoints.note_failure(job, self.labels.name(job.entry), outcome)
                    progress.problem(0.0)
                    continue
                outcomes.statuses[job.entry] = outcome.status
                outcomes.lost += [job.entry] * bool(outcome.is_lost)
                outcomes.pieces += outcome.pieces
                outcomes.starts |= dict.fromkeys((job.entry, *job.copies), outcome.start)
                progress.problem(outcome.seconds)
        return outcomes

    def solve(self, done: Statuses) -> Outcomes:
        """All problems but those that are `done`. It is an error if none succeeds."""
        jobs = self.jobs(entry for entry in range(self.labels.entries) if entry not in done)
        if self.job.method._shares_start:
            starts = self.run_all(run_problem, self._first_copies(jobs), "prepared").starts
            jobs = [replace(job, start=starts.get(job.entry)) for job in jobs]
        outcomes = self.run_all(run_problem, jobs)
        outcomes.statuses |= done
        if all(status.is_empty for status in outcomes.statuses.values()):
            if not outcomes.failed:
                raise InputError(self.batch.no_data)
            unusable = all(isinstance(fault, InputError) for fault in outcomes.failed.values())
            error = InputError if unusable else RunError
            raise error(results.faults(outcomes.failed, self.labels))
        return outcomes

    def _first_copies(self, jobs: list[Job]) -> list[Job]:
        """One job for each problem, of which several copies have yet to find their start."""
        problems = self.labels.entries // self.batch.copies
        by_problem: dict[int, list[Job]] = {}
        for job in jobs:
            if not ((position := checkpoints.last_position(job.folder)) and position.has_start):
                by_problem.setdefault(job.entry % problems, []).append(job)
        return [
            replace(first, copies=tuple(other.entry for other in others))
            for first, *others in by_problem.values()
            if others
        ]

    def all_zero(self, outcomes: Outcomes) -> list[int]:
        """The problems whose result is one of zeros, which nobody has written yet."""
        empty = [entry for entry, status in outcomes.statuses.items() if status.is_empty]
        return empty if self.batch.empty_is_zero else []

    def in_memory(self) -> tuple[xr.Dataset, Outcomes]:
        outcomes = self.solve({})
        written = assemble(outcomes.pieces)
        for index in map(self.labels.index, self.all_zero(outcomes)):
            for variable in written.values():
                variable[{dim: at for dim, at in index.items() if dim in variable.dims}] = 0
        result = self.small_variables(outcomes, lambda _: written).assign(written)
        return with_units(result, self.units), outcomes

    def small_variables(
        self, outcomes: Outcomes, written: Callable[[Container], dict[str, xr.Variable]]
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

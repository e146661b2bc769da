"""The engine's one entry: a method on a source, to a result."""

import logging
import warnings
from collections.abc import Callable, Container, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, TypedDict, cast

import xarray as xr

from mmvdist import __version__
from mmvdist.engine import checkpoints, reports
from mmvdist.engine.executor import Executor, Task, only_digest
from mmvdist.engine.fingerprints import digest
from mmvdist.engine.job import Changed, Job, Report
from mmvdist.engine.output import ResultStore
from mmvdist.engine.pieces import Piece, assemble
from mmvdist.engine.progress import Progress
from mmvdist.engine.rounds import run_problem
from mmvdist.engine.threads import InProcess
from mmvdist.errors import ConvergenceWarning, InputError, RunError
from mmvdist.io.store import PathLike, open_store
from mmvdist.problem.source import Source
from mmvdist.protocol import Method, Request

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("mmvdist")


class RunOptions(TypedDict, total=False):
    """Where and how a run goes, which never changes its result. See `mmvdist.solve`."""

    client: "Client | None"
    store: PathLike | None
    resume: bool
    overwrite: bool
    checkpoint_seconds: float
    progress: bool


@dataclass
class _Endings:
    reports: dict[int, Report] = field(default_factory=dict)
    failed: dict[int, Exception] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)

    @property
    def digest(self) -> str:
        return digest([(entry, report.digest) for entry, report in sorted(self.reports.items())])


def run(
    source: Source,
    method: Method,
    request: Request,
    *,
    kind: str = "result",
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
    labels, output = source.labels, None
    if store is not None:
        settings = digest([source.settings(), source.vectors, labels.batch, method, request])
        output = ResultStore(store, settings, resume, overwrite)
    executor = _executor(source, client)
    bare = replace(labels, coords={}, attrs={})
    job = Job(method, request, bare, source.vectors, None, checkpoint_seconds)
    if output is None:
        endings = _solve(executor, job, {}, progress)
        written = assemble(endings.pieces)
        result = _small(source, method, endings, lambda _: written).assign(written)
    else:
        done = _recall(output, executor, job)
        if output.finished:
            output.close()
            log.info("%s is finished already", output.final)
            return open_store(output.final.url)
        endings = _run_into(output, executor, job, done, kind, progress)
        result = open_store(output.draft.url)
    for message in reports.doubts(endings.reports, labels):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if endings.failed:
        kept = f"{output.draft}, and --resume tries the failed ones again" if output else "`result`"
        error = RunError(f"{reports.faults(endings.failed, labels)}\nthe others are in {kept}")
        error.result = result
        raise error
    return result


def _executor(source: Source, client: "Client | None") -> Executor:
    if client is None:
        return InProcess(source)
    from mmvdist.engine.cluster import OnCluster

    return OnCluster(source, client)


def _run_all(
    executor: Executor, task: Task, job: Job, entries: Iterable[int], shown: bool = False
) -> _Endings:
    jobs, endings = [replace(job, entry=entry) for entry in entries], _Endings()
    if not jobs:
        return endings
    with (
        closing(Progress(len(jobs), shown)) as progress,
        closing(cast(Generator, executor.run(task, jobs, progress.round))) as ended,
    ):
        for done, ending in ended:
            if isinstance(ending, Exception):
                endings.failed[done.entry] = ending
            else:
                endings.reports[done.entry] = ending[0]
                endings.pieces += ending[1]
            progress.problem()
    return endings


def _recall(output: ResultStore, executor: Executor, job: Job) -> dict[int, Report]:
    """The reports of the problems that an earlier run finished.

    All data that it used are read again and compared before anything is written.
    """
    if output.fresh:
        return {}
    done: dict[int, Report] = {}
    noted: dict[int, str] = {}
    for entry in [] if output.finished else output.begun():
        own = replace(job, entry=entry, store=output.draft)
        if report := checkpoints.load_report(own):
            done[entry], noted[entry] = report, report.digest
        elif found := checkpoints.digest(own.folder):
            noted[entry] = found
    entries = range(job.labels.entries) if output.finished else noted
    now = _run_all(executor, only_digest, job, entries)
    if now.failed:
        raise InputError(reports.faults(now.failed, executor.source.labels))
    digests = {entry: report.digest for entry, report in now.reports.items()}
    if not (now.digest == output.finished if output.finished else digests == noted):
        output.start_again("other data")
        return {}
    if done:
        log.info("resuming: %d of %d problems are done", len(done), job.labels.entries)
    elif noted:
        log.info("resuming from the last checkpoint")
    return done


def _solve(executor: Executor, job: Job, done: dict[int, Report], shown: bool) -> _Endings:
    """All problems but those that are `done`. It is an error if none succeeds."""
    entries = [entry for entry in range(job.labels.entries) if entry not in done]
    endings = _run_all(executor, run_problem, job, entries, shown)
    endings.reports |= done
    if not endings.reports:
        unusable = all(isinstance(fault, InputError) for fault in endings.failed.values())
        faults = reports.faults(endings.failed, executor.source.labels)
        raise (InputError if unusable else RunError)(faults)
    return endings


def _run_into(
    output: ResultStore,
    executor: Executor,
    job: Job,
    done: dict[int, Report],
    kind: str,
    shown: bool,
) -> _Endings:
    job = replace(job, store=output.draft, owner=output.owner)
    try:
        output.open()
        endings = _solve(executor, job, done, shown)
        small = _small(executor.source, job.method, endings, output.variables)
        small.attrs["mmvdist_fingerprint"] = f"{output.settings}-{endings.digest}"
        job.check_store()
        output.seal(kind, small, whole=not endings.failed)
    except Changed:
        raise output.refusal("other data") from None
    except Exception as error:
        if output.abandon() and isinstance(error, RunError):
            error.args = (f"{error}\nthe work so far is kept: add --resume (resume=True)",)
        raise
    return endings


def _small(
    source: Source,
    method: Method,
    endings: _Endings,
    written: Callable[[Container], dict[str, xr.Variable]],
) -> xr.Dataset:
    """All of the result that workers do not write: labels, history, parameters and the review."""
    small = reports.tabulate(endings.reports, source.labels).assign_attrs(
        mmvdist_version=__version__
    )
    if endings.failed:
        return small.assign_attrs(failed=[source.labels.name(e) for e in sorted(endings.failed)])
    review = method.review(lambda: small.assign(written(small.variables)))
    return small.assign(review.data_vars).assign_coords(review.coords).assign_attrs(review.attrs)

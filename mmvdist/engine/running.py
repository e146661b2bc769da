"""The engine's one entry: a method on a source, to a result."""

import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypedDict, cast

import xarray as xr

from mmvdist import __version__
from mmvdist.engine import reports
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
    labels, output = source.labels, None
    if store is not None:
        settings = digest([source.settings(), source.vectors, labels.batch, method, request])
        output = ResultStore(store, settings, resume, overwrite)
    executor = _executor(source, client)
    bare = replace(labels, coords={}, attrs={})
    job = Job(method, request, bare, source.vectors, output and output.draft, checkpoint_seconds)
    if output is None:
        endings = _run_all(executor, run_problem, job, progress)
        _refuse_if_all_failed(endings, source)
        written = assemble(endings.pieces)
        result = _small(source, method, endings, lambda: written).assign(written)
    elif output.finished:
        if _run_all(executor, only_digest, job, False).digest != output.finished:
            raise output.refusal("data")
        output.close()
        return open_store(output.final.url)
    else:
        result, endings = _run_into(output, executor, job, kind, progress)
    if message := reports.unconverged(endings.reports, labels):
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


def _run_all(executor: Executor, task: Task, job: Job, shown: bool) -> _Endings:
    jobs = [replace(job, entry=entry) for entry in range(job.labels.entries)]
    endings = _Endings()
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


def _run_into(
    output: ResultStore, executor: Executor, job: Job, kind: str, shown: bool
) -> tuple[xr.Dataset, _Endings]:
    output.open()
    try:
        endings = _run_all(executor, run_problem, job, shown)
        _refuse_if_all_failed(endings, executor.source)
    except Changed:
        raise output.refusal("data") from None
    except InputError:
        output.discard()
        raise
    small = _small(executor.source, job.method, endings, output.variables)
    small.attrs["mmvdist_fingerprint"] = f"{output.settings}-{endings.digest}"
    output.seal(kind, small, whole=not endings.failed)
    return open_store(output.draft.url), endings


def _refuse_if_all_failed(endings: _Endings, source: Source) -> None:
    if not endings.reports:
        unusable = all(isinstance(fault, InputError) for fault in endings.failed.values())
        raise (InputError if unusable else RunError)(reports.faults(endings.failed, source.labels))


def _small(source: Source, method: Method, endings: _Endings, written: Any) -> xr.Dataset:
    """All of the result that workers do not write: labels, history, parameters and the review."""
    small = reports.tabulate(endings.reports, source.labels).assign_attrs(
        mmvdist_version=__version__
    )
    if endings.failed:
        return small.assign_attrs(failed=[source.labels.name(e) for e in sorted(endings.failed)])
    review = method.review(lambda: small.assign(written()))
    return small.assign(review.data_vars).assign_coords(review.coords).assign_attrs(review.attrs)

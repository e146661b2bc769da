"""The engine's one entry: a method on a batch of problems, to a result."""

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import xarray as xr

from mmvdist.engine import results
from mmvdist.engine.executor import Pool
from mmvdist.engine.job import Job
from mmvdist.engine.local import LocalPool
from mmvdist.engine.progress import Progress
from mmvdist.engine.runner import Outcomes, Review, Runner
from mmvdist.engine.storage.result_store import ResultStore
from mmvdist.engine.stored_run import StoredRun
from mmvdist.errors import InputError, ReliabilityWarning, RunError
from mmvdist.io.store import open_store
from mmvdist.io.store.lease import sole_writer
from mmvdist.io.store.location import Location, PathLike
from mmvdist.messages import SolveOptions
from mmvdist.methods.base import Rounds
from mmvdist.notices import warn
from mmvdist.problem.batch import Batch
from mmvdist.reliability import why_unreliable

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


class Membership(NamedTuple):
    """What a run gets from the study that it belongs to, in place of `client` and `progress`."""

    pool: Pool
    progress: Progress


def pool_of(client: "Client | None") -> Pool:
    if client is None:
        return LocalPool()
    from mmvdist.engine.dask.executor import DaskPool

    return DaskPool(client)


def check_checkpoint_seconds(seconds: object) -> None:
    if not isinstance(seconds, Real) or not float(seconds) >= 0:
        raise InputError(f"the time between checkpoints is {seconds!r}: give 0 or more")


def run(
    batch: Batch,
    method: Rounds,
    options: SolveOptions,
    *,
    kind: str = "result",
    review: Review | None = None,
    membership: Membership | None = None,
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
    check_checkpoint_seconds(checkpoint_seconds)
    job = Job(
        method,
        options,
        replace(batch.labels, coords={}, attrs={}, spare_coords={}),
        batch.vectors,
        None,
        checkpoint_seconds,
        batch.parameter_prior,
        left_out=batch.left_out(options.keep, options.std),
    )

    def runner_for(batch: Batch) -> Runner:
        pool, watch = membership or (pool_of(client), Progress(progress))
        executor = pool.executor(batch)
        executor.batch = batch.with_shared_results(client)
        return Runner(executor, job, review, watch)

    if store is None:
        result, outcomes = runner_for(batch).in_memory()
        return _reported(result, outcomes, batch, options, "`result`")
    with sole_writer(Location.of(store)):
        output = ResultStore(store, batch, job, resume, overwrite)
        outcomes = StoredRun(runner_for(output.batch), output).finish(kind)
        result = open_store(output.draft.url)
    kept = f"{output.draft}, and --resume tries the failed ones again"
    return _reported(result, outcomes, batch, options, kept)


def _reported(
    result: xr.Dataset, outcomes: Outcomes, batch: Batch, options: SolveOptions, kept: str
) -> xr.Dataset:
    """`result`, after its warnings. If problems failed, the error says where it is `kept`."""
    for warning in results.troubles(outcomes.statuses, batch):
        warn(str(warning), type(warning))
    if lacking := [name for name in options.keep or () if name not in result]:
        warn(f"the result has no {' or '.join(lacking)} to keep: this method or scan gives none")
    if message := why_unreliable(result):
        warn(message, ReliabilityWarning)
    if outcomes.failed:
        faults = results.faults(outcomes.failed, batch.labels)
        error = RunError(f"{faults}\nthe others are in {kept}")
        error.result = result
        raise error
    return result

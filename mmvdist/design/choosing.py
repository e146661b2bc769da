"""`choose_measurements`: add the most informative block of rows, refit, and repeat."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mmvdist import __version__
from mmvdist.design import training
from mmvdist.design.candidates import blocks, selected
from mmvdist.design.gains import gains
from mmvdist.engine import machine
from mmvdist.engine.job import Job
from mmvdist.errors import InputError, RunError
from mmvdist.methods.variational import Variational
from mmvdist.operators.base import Operator
from mmvdist.parameters import check_count
from mmvdist.problem.checks import check_common_kernel, kernel
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemSource
from mmvdist.problem.source import Labels, Part
from mmvdist.protocol import Request

if TYPE_CHECKING:
    from distributed import Client

SECONDS_BETWEEN_NOTICES = 5


def choose_measurements(
    problem: Problem | Sequence[Problem],
    count: int,
    *,
    candidates: Sequence[Any] | np.ndarray | None = None,
    start: Iterable[int] = (),
    method: Variational | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Choose `count` blocks of the forward operator's rows, one by one, by information gain.

    Args:
        problem: Training data with every row measured. Each problem of a list or a batch is a
            training example with a posterior of its own, and their gains are summed.
        count: How many candidates the design has in the end, `start` included.
        candidates: For each, booleans that broadcast to the shape of one vector of y, or flat
            indices into it. They may overlap. By default they are the parts of a forward operator
            that is a `Stack`, and otherwise the entries of its first axis.
        start: The numbers of the candidates that are measured in any case.
        method: The posterior. A missing τ or noise level is set from all rows of an example.
        client: Refit the examples and score the candidates on this Dask cluster.

    Returns:
        `chosen` (step), the candidates in order; `gain` (step), each one's log det (I + F A⁻¹ Fᵀ
        / σ²), NaN for those of `start`; `score` (step, candidate), that of all still open; and
        `mask`, 1 on the chosen rows.
    """
    method = Variational() if method is None else method
    if not isinstance(method, Variational):
        raise InputError(f"method is {method!r}: a design needs an instance of mmvdist.Variational")
    sources = [ProblemSource(p) for p in (problem if isinstance(problem, Sequence) else [problem])]
    forward = _common_forward([source.problem for source in sources])
    rows = blocks(candidates, forward)
    chosen, mask = _checked_start(start, count, len(rows)), np.zeros(forward.out_shape, bool)
    for number in chosen:
        mask.flat[rows[number]] = True
    for source in sources:
        first, basis = source.problem._forwards[0], kernel(source.problem._transforms[0])
        check_common_kernel(selected(first, mask), basis, source.problem._real, "`start`")

    pool = _Threads() if client is None else _Cluster(client)
    examples = pool.map(training.load, *zip(*_examples(sources, method), strict=True))
    shares = [s for s in np.array_split(np.arange(len(rows)), pool.width) if s.size]
    pieces = pool.map(list, [[rows[number] for number in share] for share in shares])
    fits, scores = [None] * len(examples), np.full((count, len(rows)), np.nan)
    noticed = time.monotonic()
    for step in range(len(chosen), count):
        masks = [mask.copy()] * len(examples)
        fits = pool.map(training.refit, examples, fits, masks)
        forecasts = pool.map(training.forecast, examples, fits, masks)
        pairs = [(forecast, piece) for forecast in forecasts for piece in pieces]
        found = np.concatenate(pool.gather(pool.map(gains, *zip(*pairs, strict=True))))
        if not np.isfinite(found).all():
            raise RunError(
                "a gain is not finite: check that tau and noise_variance suit the data's units "
                "(or leave them out), or give the data in double precision"
            )
        scores[step] = found.reshape(len(examples), -1).sum(0)
        scores[step, chosen] = np.nan
        chosen.append(int(np.nanargmax(scores[step])))
        mask.flat[rows[chosen[-1]]] = True
        if time.monotonic() - noticed > SECONDS_BETWEEN_NOTICES:
            logging.getLogger("mmvdist").info("%d of %d chosen", len(chosen), count)
            noticed = time.monotonic()

    attrs = {"mmvdist_kind": "design", "mmvdist_version": __version__, "examples": len(examples)}
    settings = pool.gather(pool.map(training.settings, examples))
    for name in settings[0]:
        values = [each[name] for each in settings]
        attrs[name] = values[0] if len(set(values)) == 1 else values
    variables = {
        "chosen": ("step", np.array(chosen)),
        "gain": ("step", scores[np.arange(count), chosen]),
        "score": (("step", "candidate"), scores),
        "mask": ([f"axis_{axis}" for axis in range(mask.ndim)], mask.astype(np.uint8)),
    }
    return xr.Dataset(variables, attrs=attrs)


def _common_forward(problems: Sequence[Problem]) -> Operator:
    shapes = {forward.out_shape for problem in problems for forward in problem._forwards}
    if len(shapes) != 1:
        raise InputError(
            f"the training vectors have the shapes {sorted(shapes)}: a design needs one or more "
            "problems whose forward operators all have the same rows"
        )
    if any(problem._whiteners or problem._across is not None for problem in problems):
        raise InputError(
            "a design needs independent noise: whiten the data, and give noise_variance in place "
            "of a covariance"
        )
    return problems[0]._forwards[0]


def _checked_start(start: Iterable[int], count: int, candidates: int) -> list[int]:
    check_count("count", count)
    if count > candidates:
        raise InputError(f"count is {count} and there are {candidates} candidates: ask for fewer")
    given = list(start) if isinstance(start, Iterable) else [-1]
    whole = all(isinstance(n, int | np.integer) and 0 <= n < candidates for n in given)
    if not whole or len(set(given)) < len(given):
        raise InputError(f"start lists different candidates by number, from 0 to {candidates - 1}")
    if len(given) > count:
        raise InputError(f"start has {len(given)} candidates, and count includes them: raise it")
    return [int(number) for number in given]


def _examples(sources: Sequence[ProblemSource], method: Variational) -> list[tuple[Job, Part]]:
    return [
        (
            Job(method, Request(), Labels(), source.vectors, None, 0),
            source.part(source.labels.index(entry), range(source.vectors)),
        )
        for source in sources
        for entry in range(source.labels.entries)
    ]


class _Threads:
    """The calls of `_Cluster`, in this process."""

    width = 1

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        with ThreadPoolExecutor(machine.cores()) as threads:
            return list(threads.map(function, *columns))

    def gather(self, results: list[Any]) -> list[Any]:
        return results


class _Cluster:
    """Results stay on the workers. Dask computes those of a lost worker again from their inputs."""

    def __init__(self, client: "Client"):
        self.client, self.width = client, max(1, sum(client.nthreads().values()))

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        rows = zip(*columns, strict=True)
        with warnings.catch_warnings():
            # Data must be part of the graph: scattered data would be lost with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return [self.client.submit(function, *row, pure=False) for row in rows]

    def gather(self, results: list[Any]) -> list[Any]:
        return list(self.client.gather(results))

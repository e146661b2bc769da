"""`solve`: a method on a problem, in this process or on a Dask cluster."""

from typing import Unpack

import xarray as xr

from mmvdist.engine.running import RunOptions, run
from mmvdist.errors import InputError
from mmvdist.methods.evidence import Evidence
from mmvdist.parameters import check_count, check_positive
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemSource
from mmvdist.protocol import Method, Request


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    std: bool = False,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Recover the signals of `problem`.

    Args:
        problem: The data and how they were measured.
        method: How to solve it. The default is `Evidence()`.
        tolerance: Stop once no vector of x changes by more than this fraction in a round. Each
            method has a default.
        max_rounds: Stop after this many rounds in any case, with a `ConvergenceWarning`.
        std: Add `std`, the posterior standard deviation of one real component of x.

    Keyword Args:
        client (distributed.Client): Run on this Dask cluster, not in this process.
        store (str | PathLike): Write the result to this zarr store, a path or an fsspec URL, as
            the run goes. The result that is returned reads from it lazily.
        resume (bool): Continue the run in `store`, if there is one. Data and settings must match.
        overwrite (bool): Replace `store`, once the new result is whole.
        checkpoint_seconds (float): The least time between checkpoints in `store`; 10 by default.
        progress (bool): Show progress on standard error.

    Returns:
        `x` as (batch..., vector, *shape), `theta`, `noise_variance`, `converged`, and by round
        `objective`, `change`, `residual` and `seconds`. The attributes name the method and each
        parameter as finally used.
    """
    method = checked_method(Evidence() if method is None else method)
    source = ProblemSource(problem, getattr(method, "group_covariance", None))
    return run(source, method, checked_request(tolerance, max_rounds, std), **options)


def checked_method(method: object) -> Method:
    if not isinstance(method, Method):
        raise InputError(f"method is {method!r}: give an instance such as mmvdist.IAS()")
    return method


def checked_request(tolerance: float | None, max_rounds: int | None, std: bool) -> Request:
    check_positive("tolerance", tolerance or None)
    check_count("max_rounds", max_rounds, optional=True)
    return Request(tolerance, max_rounds, bool(std))

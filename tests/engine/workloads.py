"""Small runs that any process can start. Each reads its data from a store in `folder`."""

import os
import time
import warnings

import numpy as np
import xarray as xr
from zarr.storage import _local

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine.dask import worker
from mmvdist.mri.data.conversion import convert
from tests.engine.extensions import GroupShrinkage, LogNormal

ROUNDS = 12
SIZE = 1100  # too many unknowns for direct solves, so that warm starts matter


def signals(trials=3, vectors=4, size=SIZE):
    """Noisy steps, as (trial, vector, time)."""
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=(trials, vectors, 10)), size // 10, -1)
    return xr.DataArray(
        steps + 0.1 * rng.normal(size=steps.shape), dims=("trial", "vector", "time"), name="y"
    )


def problem(y):
    size = y.sizes["time"]
    return mmv.Problem(
        y, forward=ops.Identity((size,)), transform=ops.Difference((size,)), noise_variance=0.01
    )


def scan(slices):
    kspace = [mmv.mri.example_scan(48, 4, 2, seed=seed)["kspace"] for seed in range(slices)]
    return xr.concat(kspace, "slice").to_dataset()


def write_inputs(folder):
    signals().to_zarr(folder / "signals.zarr", consolidated=False)
    convert(scan(4), str(folder / "scan.zarr"), source="simulation")


def stored(folder):
    return xr.open_zarr(folder / "signals.zarr", consolidated=False)["y"]


def solve(y, rounds=ROUNDS, **options):
    """Exactly `rounds` rounds, far from convergence: a step too few or too many would show."""
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return mmv.solve(problem(y), mmv.IAS(), tolerance=0, max_rounds=rounds, **options)


def reconstruct(scan, **options):
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return mmv.mri.reconstruct(scan, "ias", tolerance=0, max_rounds=ROUNDS, **options)["image"]


def one_image(folder, **options):
    return reconstruct(mmv.open_scan(folder / "scan.zarr").isel(slice=0), **options)


def slices(folder, **options):
    return reconstruct(mmv.open_scan(folder / "scan.zarr"), **options)


def trials(folder, **options):
    return solve(stored(folder), **options)["x"]


def chain(folder, **options):
    """Under a transform that is not banded, the vectors of a chain are split among the workers."""
    split = mmv.Problem(stored(folder)[0], transform=ops.DCT(np.ones(SIZE)), noise_variance=0.01)
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        posterior = mmv.sample(split, chains=1, draws=10, warmup=4, **options)
    return posterior["posterior"]["x"]


def small_chains(folder, **options):
    """Few enough unknowns for a compiled kernel, whose round is a block of draws."""
    y = stored(folder)[0, :2, ::55]
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        posterior = mmv.sample(problem(y), chains=2, draws=3000, warmup=100, **options)
    return posterior["posterior"]["x"]


def image_chains(folder, **options):
    scan = mmv.open_scan(folder / "scan.zarr").isel(slice=0)
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return mmv.mri.sample(scan, chains=2, draws=8, warmup=4, **options)["image"]


def _with_own(method, folder, **options):
    blurred = mmv.Problem(stored(folder)[0, :, ::22], ops.Convolution([0.3, 0.4, 0.3], 50), None, 1)
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return mmv.solve(blurred, method, tolerance=0, max_rounds=ROUNDS, **options)["x"]


def own_method(folder, **options):
    return _with_own(GroupShrinkage(0.5, 0.2), folder, **options)


def own_prior(folder, **options):
    return _with_own(LogNormal(vartheta=30.0), folder, **options)


def endless(folder, **options):
    return solve(stored(folder), 10**7, **options)


def note_reads(log, replace=setattr):
    """Have this process note in `log` each chunk of the signals that it reads."""
    get = _local._get

    def noted(path, *arguments):
        if chunk := str(path).partition("signals.zarr/y/c/")[2]:
            with log.open("a") as file:
                print(os.getpid(), chunk, file=file)
        return get(path, *arguments)

    replace(_local, "_get", noted)


def shards_held():
    return len(worker._held)


def tasks_running(dask_worker):
    return len(dask_worker.active_threads)


ALL = {run.__name__: run for run in (one_image, slices, trials, chain, small_chains, image_chains)}


def error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)


class Slow(mmv.IAS, kind="slow IAS"):
    """As if its vectors were large."""

    def local_step(self, info, group, local, shared):
        time.sleep(0.05 * group.count)
        return super().local_step(info, group, local, shared)

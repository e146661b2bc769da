"""Two Dask workers against two independent single-core runs made side by side.

python benchmarks/cluster_throughput.py [--folder DIR] [slices | volume | image | small ...]

Each independent run does what one worker does: half of the problems, or half of the coils. Scans go
from store to store, and the 10,000 small problems stay in memory. A short run compiles first.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cluster_runs as runs
import numpy as np
import xarray as xr

import mmvdist as mmv
from mmvdist.engine import heap
from mmvdist.engine.dask.clients import local_client

COILS = 32
# name: the scan, the method, and the rounds
CASES = {
    "slices": (lambda folder: runs.slices(folder / "slices.zarr", 16), "auto", 8),
    "volume": (lambda folder: runs.volume(folder / "volume.zarr", COILS, 64), "ias", 8),
    "image": (lambda folder: runs.slices(folder / "image.zarr", 1, COILS), "ias", 16),
}


SMALL = 10_000


def timed(name, folder, share, label, ready=lambda: None, **options):
    """The seconds of a run on that `share` of the problems or coils."""
    if name == "small":
        run, data, dim = solve_small, small_problems(), "trial"
    else:
        make, method, rounds = CASES[name]
        options |= {"store": folder / f"{label}.zarr", "overwrite": True}
        run = partial(runs.reconstruct, method=method, rounds=rounds)
        data, dim = make(folder), "slice" if name == "slices" else "coil"
    data = data.isel({dim: share})
    run(data.isel(slice=slice(2), trial=slice(8), missing_dims="ignore"), **options)
    ready()
    started = time.perf_counter()
    run(data, **options)
    return time.perf_counter() - started


def small_problems():
    """Each has four noisy vectors of 40 values, with common edges."""
    rng = np.random.default_rng(0)
    y = np.repeat(rng.random((SMALL, 4, 5)), 8, -1) + 0.05 * rng.normal(size=(SMALL, 4, 40))
    return xr.DataArray(y, dims=("trial", "vector", "time"))


def solve_small(y, **options):
    problem = mmv.Problem(y, transform=mmv.operators.Difference(40), noise_variance=0.05**2)
    with warnings.catch_warnings(action="ignore"):
        return mmv.solve(problem, mmv.IAS(), tolerance=0, max_rounds=10, **options)


def alone(name, folder, place, barrier, results):
    os.sched_setaffinity(0, [runs.CORES[place]])
    heap.keep_pages()  # as workers do: this process inherits Dask's slow setting too
    results.put(timed(name, folder, slice(place, None, 2), f"alone-{place}", barrier.wait))


def side_by_side(name, folder):
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(2), context.Queue()
    processes = [
        context.Process(target=alone, args=(name, folder, place, barrier, results))
        for place in range(2)
    ]
    for process in processes:
        process.start()
    return np.mean([results.get(timeout=600) for _ in processes], 0)


def compare(name, folder, client):
    if name in CASES:
        CASES[name][0](folder)  # written once, before two processes ask for it
    single = side_by_side(name, folder)
    both = timed(name, folder, slice(None), "dask", client=client)
    share = single / both
    print(f"{name}: alone {single:.2f} s, two workers {both:.2f} s, throughput {share:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*CASES, "small"])
    parser.add_argument("--folder", type=Path, help="keeps the scans between calls")
    arguments = parser.parse_args()
    os.environ |= runs.SINGLE
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        with local_client(2) as client:
            for name in arguments.names:
                compare(name, folder, client)


if __name__ == "__main__":
    main()

"""What the cluster benchmarks share: scans to run on, and Dask processes of a known size."""

import os
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import xarray as xr
from distributed import Client

import mmvdist as mmv
from mmvdist.io import store
from mmvdist.protocol import Result, Round, Sum

CORES = sorted(os.sched_getaffinity(0))
SINGLE = {"PJRT_NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
SINGLE["MALLOC_TRIM_THRESHOLD_"] = "65536"  # as Dask's nanny sets it
LOOPBACK = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]


def _write(path, sizes, block):
    """A scan store, whose k-space is `block(place)` along its first dimension. It is kept."""
    if path.exists():
        return mmv.open_scan(path)
    chunks = [1 if dim in ("slice", "coil") else size for dim, size in sizes.items()]
    with store.creating(path) as draft:
        kspace = store.require_array(draft / "kspace", sizes, chunks, np.complex64)
        for place in range(kspace.shape[0]):
            kspace[place] = block(place)
        store.seal(draft, "scan", xr.Dataset())
    return mmv.open_scan(path)


def slices(path, count, coils=8, size=256):
    """`count` slices of the simulated brain, at 4-fold undersampling."""
    one = mmv.mri.example_scan(size, coils, 4)["kspace"].values
    sizes = {"slice": count, "coil": coils, "ky": size, "kx": size}
    return _write(path, sizes, lambda place: one * (1 + place / count))


def volume(path, coils, size):
    """One 3-D problem: that brain with a smooth profile in depth, on a quarter of its lines."""
    full = mmv.mri.example_scan(size, coils, 1)["kspace"].values
    offsets = np.arange(size) - size // 2
    rng, profile = np.random.default_rng(0), np.sinc(0.7 * offsets).astype("f4")
    centre = np.maximum.outer(abs(offsets), abs(offsets)) < size // 10
    lines = (centre | (rng.random((size, size)) < 0.22))[..., None]
    noise = (1e-3 * rng.normal(size=(size,) * 3 + (2,)) @ [1, 1j]).astype("c8")
    sizes = {"coil": coils, "kz": size, "ky": size, "kx": size}
    return _write(
        path, sizes, lambda c: lines * (profile[:, None, None] * full[c] + np.roll(noise, c))
    )


def reconstruct(scan, method, rounds, **options):
    """Exactly `rounds` rounds, so that all runs do the same work."""
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return mmv.mri.reconstruct(scan, method, tolerance=0, max_rounds=rounds, **options)


@contextmanager
def cluster(folder, workers, memory_limit=0):
    """A client, and the processes: `dask scheduler`, then `workers` of one core each."""
    meeting = folder / "scheduler.json"
    meeting.unlink(missing_ok=True)
    processes = []

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, f"--scheduler-file={meeting}", *LOOPBACK]
        processes.append(
            subprocess.Popen(command, env=os.environ | SINGLE, stderr=subprocess.DEVNULL)
        )

    try:
        start("scheduler", "--port=0")
        for place in range(workers):
            start("worker", "--no-nanny", "--nthreads=1", f"--memory-limit={int(memory_limit)}")
            os.sched_setaffinity(processes[-1].pid, [CORES[place % len(CORES)]])
        with Client(scheduler_file=str(meeting), timeout=120) as client:
            client.wait_for_workers(workers)
            yield client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def peak(pid="self"):
    """The most resident memory that a process has had, in MB."""
    with open(f"/proc/{pid}/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6


class Waiting(mmv.Method):
    """Rounds that sleep for each vector, and pass weights and sums of `size` bytes."""

    class Shared(NamedTuple):
        weights: np.ndarray

    class Statistics(NamedTuple):
        energy: Sum[np.ndarray]

    step: float
    size: int

    def prepare(self, info, group):
        return group

    def init_local(self, info, group, local, shared):
        return None, None

    def init_global(self, info, shared, statistics):
        return self.Shared(np.random.default_rng(0).random(self.size // 8))

    def local_step(self, info, group, local, shared):
        time.sleep(self.step * group.count)
        return None, self.Statistics(shared.weights)

    def global_step(self, info, shared, statistics):
        return shared, Round(1.0)

    def local_result(self, info, group, local, shared):
        return Result()

    def global_result(self, info, shared, statistics):
        return Result()

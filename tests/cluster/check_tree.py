"""One problem on 16 workers in four network namespaces, whose links have a delay."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import mmvdist as mmv
from mmvdist.io.store import open_store
from mmvdist.mri.data.conversion import convert
from tests.cluster.network import hosts, on, running
from tests.engine import workloads

NODES = {f"node{n}": f"10.78.0.{n + 2}" for n in range(4)}
HEAD, DELAY_MS = "10.78.0.1", 5
ADDRESS = f"tcp://{HEAD}:8786"
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]


def test_the_image_is_that_of_one_process_even_if_an_inner_worker_dies(as_root_with, folder):
    as_root_with("ip", "dpipe", "wirefilter", "vde_plug")
    convert(mmv.mri.example_scan(48, 16, 2)[["kspace"]], "coils.zarr", source="simulation")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "PJRT_NPROC": "1"}
    quiet = {"env": environment, "stderr": subprocess.DEVNULL}
    with hosts({"head": HEAD, **NODES}, DELAY_MS), ExitStack() as stack:
        scheduler = ["dask", "scheduler", f"--host={HEAD}", *NO_DASHBOARD]
        stack.enter_context(running(on("head", *scheduler), **quiet))
        for node, address in NODES.items():
            worker = ["dask", "worker", ADDRESS, f"--host={address}", "--no-nanny", "--nthreads=1"]
            for _ in range(4):
                stack.enter_context(running(on(node, *worker, *NO_DASHBOARD), **quiet))
        driver = on("head", sys.executable, "-m", "tests.cluster.check_tree")
        subprocess.run(driver, env=environment, check=True, timeout=900)
    expected = workloads.reconstruct(mmv.open_scan("coils.zarr"))
    for name in ("calm.zarr", "disturbed.zarr"):
        print(name, "differs by", error := workloads.error(open_store(name)["image"], expected))
        assert error < 1e-4


def drive():
    """This runs in the scheduler's namespace."""
    from distributed import Client

    from mmvdist.engine.dask.sharded import ShardedProblem
    from tests.engine.processes import split_everything

    split_everything()
    sizes, doomed = [], []

    def checkpointed(shards):
        sizes.append(len(shards.names))
        if doomed and len(sizes) == 3:
            os.kill(doomed[0], signal.SIGKILL)

    ShardedProblem.checkpointed = checkpointed
    with Client(ADDRESS, timeout=120) as client:
        client.wait_for_workers(16, timeout=300)
        pids, started = sorted(client.run(os.getpid).items()), time.monotonic()
        client.run(os.getpid, workers=[pids[0][0]])
        assert time.monotonic() - started > 2e-3 * DELAY_MS
        scan, options = mmv.open_scan("coils.zarr"), {"client": client, "checkpoint_seconds": 0}
        workloads.reconstruct(scan, store="calm.zarr", **options)
        assert set(sizes) == {16}
        print("a round took", np.median(open_store("calm.zarr")["seconds"]), "s")
        sizes.clear()
        doomed.append(pids[4][1])  # the head of the second branch
        workloads.reconstruct(scan, store="disturbed.zarr", **options)
        assert sizes[:3] == [16] * 3 and 1 < sizes[-1] < 16


if __name__ == "__main__":
    drive()

"""Reconstruct scans on SLURM jobs that dask-jobqueue submits and cancels as the work demands.

    python slurm_adaptive.py scan.zarr out.zarr --interface ib0 --most 200
    python slurm_adaptive.py scans/ out/ --study --interface ib0 --most 200

Run it in a shared folder, on a node that may submit jobs. It needs mmvdist's `slurm` extra.
"""

import argparse
import logging
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import mmvdist as mmv

MINUTES = 60  # the time limit of each worker's job


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source")
    parser.add_argument("output")
    parser.add_argument("--study", action="store_true", help="the source is a folder of scans")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--interface", required=True, help="the network between the nodes")
    parser.add_argument("--memory", default="4GB", help="of each worker")
    parser.add_argument("--fewest", type=int, default=1, help="workers; a split problem needs all")
    parser.add_argument("--most", type=int, default=32, help="workers")
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mmvdist").setLevel(logging.INFO)

    scan = None if arguments.study else mmv.open_scan(arguments.source)
    cluster = SLURMCluster(
        cores=1,
        memory=arguments.memory,
        walltime=f"{MINUTES}:00",
        interface=arguments.interface,
        security=True,  # TLS, with keys that last as long as this run
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        job_script_prologue=["export PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
        # Workers retire before SLURM kills them, and not all at once.
        worker_extra_args=[
            f"--lifetime={MINUTES - 6}m",
            "--lifetime-stagger=3m",
            "--dashboard-address=127.0.0.1:0",
        ],
    )
    cluster.adapt(minimum=arguments.fewest, maximum=max(arguments.fewest, arguments.most))
    with cluster, Client(cluster) as client:
        client.wait_for_workers(arguments.fewest)
        options = {"method": arguments.method, "client": client, "resume": True, "progress": True}
        if not arguments.study:
            mmv.mri.reconstruct(scan, store=arguments.output, **options)
            return
        summary = mmv.mri.study(arguments.source, arguments.output, **options)
    sys.exit(int((summary["status"] == "failed").any()))


if __name__ == "__main__":
    main()

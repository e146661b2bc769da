"""Dask clients for the command line: to a cluster on this machine, or to a running scheduler."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, LocalCluster

from mmvdist.engine import machine
from mmvdist.errors import RunError


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """`workers` processes that share this machine's cores and memory, on loopback only."""
    cores = str(max(1, machine.cores() // workers))
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=machine.memory() // workers,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            env={"PJRT_NPROC": cores},  # the one variable that limits JAX's threads
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """A client of the scheduler at `address`. TLS settings come from Dask's own configuration."""
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise RunError(
            f"no scheduler answers at {address} ({error}): check the address, and that it is running"
        ) from error
    with client:
        yield client

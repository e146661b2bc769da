"""Dask clients for the command line: to a cluster on this machine, or to a running scheduler."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, LocalCluster, Security

from mmvdist import backends
from mmvdist.engine import resources
from mmvdist.engine.dask.allocation import GPU_MEMORY
from mmvdist.engine.resources import BASELINE, gigabytes
from mmvdist.errors import InputError, RunError, RunWarning
from mmvdist.notices import warn


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """`workers` processes that share this machine's cores and memory, on loopback only.

    Other users of the machine reach loopback too. So all ports ask for a key that is made for this
    cluster and passed on in memory, and Dask's web servers serve nothing.
    """
    if workers * BASELINE > resources.memory():
        raise InputError(
            f"{workers} workers need {gigabytes(workers * BASELINE)} before they hold any data, "
            f"and this machine has {gigabytes(resources.memory())}: start fewer"
        )
    own_options = _worker_options(workers)
    # Dask's configuration is global, so it is changed only while the cluster starts.
    nodes = ("scheduler", "worker")
    settings: dict[str, Any] = {f"distributed.{node}.http.routes": [] for node in nodes}
    settings["distributed.admin.low-level-log-length"] = 0  # those logs hold the tasks' arguments
    with ExitStack() as stack:
        with dask.config.set(settings), _deaf_children():
            cluster = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                memory_limit=resources.memory() // workers,
                host="127.0.0.1",
                protocol="tls",
                security=Security.temporary(),
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            for name, own in enumerate(own_options):
                spec = cluster.new_spec
                cluster.worker_spec[name] = {**spec, "options": spec["options"] | own}
            cluster.scale(workers)
            cluster.sync(_started, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))


async def _started(cluster: LocalCluster) -> None:
    await cluster


def _worker_options(workers: int) -> list[dict[str, Any]]:
    """Each one's share of the cores, and any GPU of its own."""
    shared = {"PJRT_NPROC": str(max(1, resources.cores() // workers))}  # JAX heeds no other limit
    if not (memories := backends.gpu_memories()):
        return [{"env": shared}] * workers
    if workers > len(memories):
        warn(f"{workers} workers share {len(memories)} GPUs: one for each GPU is best", RunWarning)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else list(map(str, range(len(memories))))
    shared["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    gpus = [worker % len(memories) for worker in range(workers)]
    return [
        {
            "env": shared | {"CUDA_VISIBLE_DEVICES": names[gpu]},
            "resources": {GPU_MEMORY: memories[gpu] // gpus.count(gpu)},
        }
        for gpu in gpus
    ]


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Threads that start here, and their processes, never hear Ctrl-C: the driver stops them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it unblocks the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """A client of the scheduler at `address`. Dask's configuration gives TLS and the timeout."""
    secured = address.startswith("tls://")
    if secured and not Security().tls_client_cert:  # type: ignore[attr-defined]
        raise RunError(
            f"cannot connect to a scheduler at {address} without a certificate: set "
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE and DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"
        )
    for name in ("distributed", "distributed.client"):  # each has a level of its own
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        check = "the certificates" if secured else "the address"
        raise RunError(
            f"cannot connect to a scheduler at {address} ({error}): check that it runs, and {check}"
        ) from error
    with client:
        yield client

"""Real workers and drivers, which note each step and can kill themselves at an exact point.

They are forked from a server that has imported JAX but never started it, which saves seconds each.
"""

import asyncio
import io
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager

import jax
import numpy as np
from distributed import Client, Scheduler, Worker
from zarr.storage import _local

from mmvdist.engine.dask import cost
from mmvdist.engine.shard import Shard
from mmvdist.engine.storage import checkpoints
from mmvdist.io.store.location import Location
from tests.engine import workloads

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "dask.array",
        "mmvdist.engine.dask.executor",
        "mmvdist.mri.api",
        "mmvdist.sampling.chains.whole",
    ]
)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _at(count, owner, name, action):
    """Call `action` in place of the `count`th call of `owner.name`."""
    calls, original = itertools.count(1), getattr(owner, name)

    def replacement(*arguments, **options):
        return (action if next(calls) == count else original)(*arguments, **options)

    setattr(owner, name, replacement)


def die_in_step(count):
    _at(count, Shard, "local_step", lambda *_: _die())


def die_in_checkpoint_file(count):
    """With half of the file written. A checkpoint is one file a group, and then the driver's."""
    savez = np.savez

    def half(stream, **arrays):
        savez(buffer := io.BytesIO(), **arrays)
        stream.write(buffer.getvalue()[: buffer.tell() // 2])
        stream.flush()
        _die()

    _at(count, np, "savez", half)


def die_before_clearing(count):
    """With the new checkpoint whole, and the old one still there."""
    _at(count, checkpoints, "_clear", lambda *_, **__: _die())


def die_in_chunk(_):
    """With half of a zarr chunk written."""
    put = _local._put

    def half(path, value, exclusive=False):
        if path.name == "zarr.json":
            return put(path, value, exclusive)
        path.parent.mkdir(parents=True, exist_ok=True)
        with _local._atomic_write(path, "wb") as file:
            file.write(value.to_bytes()[: len(value) // 2])
            file.flush()
            _die()

    _local._put = half


def pretend_version(version):
    sys.modules["mmvdist"].__version__ = version


def uninstall(package):
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]
    sys.modules[package] = None


def see_no_store(_):
    """As on a host that does not mount it."""
    Location.exists, Location.names = lambda _: False, lambda _: []


def split_everything(replace=setattr):
    """Make messages seem free, so that even the tests' small problems go to all workers."""
    replace(cost.Costs, "messages", lambda *_: 0.0)


def _prepare(cache, journal, fault):
    split_everything()
    logging.disable(logging.CRITICAL)
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    step = Shard.local_step

    def noted(shard, number, shared):
        with journal.open("a") as file:
            stage = [each.method for each in shard.stages].index(shard.method)
            print(shard.job.entry, stage, number, len(shard.vectors), file=file)
        return step(shard, number, shared)

    Shard.local_step = noted
    if fault:
        fault[0](fault[1])


def _serve(kind, *arguments, **options):
    async def main():
        async with kind(
            *arguments, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options
        ) as node:
            if kind is Scheduler:
                loop = asyncio.get_running_loop()
                loop.add_signal_handler(signal.SIGTERM, lambda: loop.create_task(node.close()))
            await node.finished()

    asyncio.run(main())


def _worker(setting, scheduler_file, options):
    _prepare(*setting)
    _serve(Worker, scheduler_file=scheduler_file, nthreads=1, **options)


def _scheduler(scheduler_file):
    logging.disable(logging.CRITICAL)
    uninstall("mmvdist")  # a scheduler must do without it
    _serve(Scheduler, scheduler_file=scheduler_file, dashboard=False)


def _driver(setting, name, inputs, options):
    _prepare(*setting)
    if address := options.pop("scheduler", None):
        options["client"] = Client(address)
    getattr(workloads, name)(inputs, **options)


class Site:
    """The processes of one test."""

    def __init__(self, folder, cache):
        self.folder, self.cache, self.journal = folder, cache, folder / "journal"
        self.scheduler_file = str(folder / "scheduler.json")
        self.started = []

    def _start(self, target, *arguments):
        process = CONTEXT.Process(target=target, args=arguments)
        process.start()
        self.started.append(process)
        return process

    @contextmanager
    def cluster(self):
        """A client of a scheduler that has no workers yet."""
        self.scheduler = self._start(_scheduler, self.scheduler_file)
        with Client(scheduler_file=self.scheduler_file, set_as_default=False) as client:
            yield client

    def worker(self, *fault, **options):
        options |= {"local_directory": str(self.folder)}
        return self._start(_worker, (self.cache, self.journal, fault), self.scheduler_file, options)

    def driver(self, name, inputs, *fault, **options):
        return self._start(_driver, (self.cache, self.journal, fault), name, inputs, options)

    def steps(self):
        """(problem, stage, round, vectors) of each step that any process has begun."""
        lines = self.journal.read_text().splitlines() if self.journal.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    def close(self):
        for process in self.started:
            process.kill()
            process.join()


def ended(process):
    process.join(120)
    return process.exitcode

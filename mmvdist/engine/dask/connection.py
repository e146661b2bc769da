"""The driver's side of a Dask cluster. No wait outlasts the scheduler or the workers it needs."""

import asyncio
import math
import operator
import time
from collections.abc import Callable, Collection, Mapping
from concurrent import futures
from copy import copy
from dataclasses import dataclass, field
from importlib.util import find_spec
from pkgutil import resolve_name
from threading import Event
from typing import Any

from dask.task_spec import Task
from distributed import Client, Future, KilledWorker
from distributed.protocol import pickle

from mmvdist.engine.dask.worker import enter, versions
from mmvdist.engine.job import WorkerLostError
from mmvdist.errors import InputError, RunWarning, SiteError
from mmvdist.notices import warn

POLL = 0.5  # seconds between looks at the cluster
STALL = 20.0  # seconds after which an idle worker that Dask has paused counts as stuck

Workers = Mapping[str, Mapping[str, Any]]  # what the scheduler says of each, by its address


def pack(function: Callable, *arguments: object) -> bytes:
    """A call as bytes, which the scheduler passes on unopened: it needs neither us nor JAX."""
    return bytes(pickle.dumps((function, arguments)))


@dataclass
class _Sight:
    """What all runs on one connection know of the cluster."""

    workers: Workers = field(default_factory=dict)
    looked: float = -math.inf
    is_short: bool = False  # of workers
    paused_since: dict[str, float] = field(default_factory=dict)
    is_stopped: bool = False


class Connection:
    def __init__(self, client: Client):
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(
                f"client is a {type(client).__name__}: give a synchronous distributed.Client, "
                "such as Client(cluster) or Client(address)"
            )
        if client.status != "running":
            raise InputError(f"the Dask client is {client.status}: connect a new one")
        self.client, self.address = client, client.scheduler.address
        self.stopped = Event()  # ends the waits of all threads of one run
        self._sight = _Sight()

    def for_one_run(self) -> "Connection":
        """A connection that can be `stopped` by itself, and shares all else with this one."""
        other = copy(self)
        other.stopped = Event()
        return other

    def stop_all(self) -> None:
        self._sight.is_stopped = True

    def submit(self, call: bytes | Future, *extra: object, **options: Any) -> Future:
        """Have a worker make a `pack`ed call, with `extra` as its first arguments."""
        self._check_scheduler()
        # By name, since a worker that cannot unpickle a task drops out without saying why.
        entry = Task(None, resolve_name, f"{enter.__module__}:{enter.__name__}")
        arguments = entry, versions(), call, *extra
        return self.client.submit(operator.call, *arguments, pure=False, **options)

    def as_data(self, call: bytes, on: Collection[str] = ()) -> Future:
        """A long call on a worker, or on one of those `on`, without passing through a task."""
        options = {"workers": list(on) or None, "hash": False}
        return self.wait(self.client.scatter, [call], on=on, **options)[0]

    def wait(
        self, function: Callable, *arguments: object, on: Collection[str] = (), **options: Any
    ) -> Any:
        """Call the client's `function`. Raises `WorkerLostError` if a worker in `on` leaves."""

        async def call() -> Any:
            return await function(*arguments, asynchronous=True, **options)

        self._check_scheduler()
        # Cancelling this would strand Dask's own tasks. It ends when its futures are released.
        pending = asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]
        try:
            while not futures.wait([pending], POLL).done:
                self._check_scheduler()
                if on:
                    # A task that is tied to a worker would wait for ever for its return.
                    if gone := set(on) - set(self.workers()):
                        raise WorkerLostError(f"the worker {min(gone)} left")
                    self.check_progress(on)
            return pending.result()
        except ModuleNotFoundError as error:
            raise self._lacking(error) from None
        except (KilledWorker, futures.CancelledError, OSError) as error:
            self._check_scheduler()
            raise WorkerLostError("a worker left") from error
        except Exception as error:
            # Sending data to a worker that has just gone fails in several ways.
            unexplained = on and not isinstance(error, WorkerLostError)
            if unexplained and (gone := set(on) - set(self.workers(age=0))):
                raise WorkerLostError(f"the worker {min(gone)} left") from error
            raise

    def workers(self, age: float = POLL) -> Workers:
        """What the scheduler knew of each worker at most `age` seconds ago."""

        async def identity(**_: object) -> dict:
            return await self.client.scheduler.identity(n_workers=-1)

        if time.monotonic() - self._sight.looked >= age:
            try:
                found = self.wait(identity)["workers"]
            except WorkerLostError as error:
                raise self._no_scheduler() from error
            states = ("init", "running", "paused")
            self._sight.workers = {a: w for a, w in sorted(found.items()) if w["status"] in states}
            self._sight.looked = time.monotonic()
        return self._sight.workers

    def threads(self) -> int:
        return sum(worker["nthreads"] for worker in self.workers().values())

    def has_workers(self, count: int) -> bool:
        """Whether there are `count` workers. The user is warned when that ceases to be so."""
        there = len(self.workers())
        if there < count and not self._sight.is_short:
            warn(f"waiting for workers at {self.address}: {there} of {count} are there", RunWarning)
        self._sight.is_short = there < count
        return not self._sight.is_short

    def check_progress(self, addresses: Collection[str]) -> None:
        """Dask pauses a worker that is short of memory until it frees some, which ours cannot."""
        now, workers = time.monotonic(), self.workers()
        for address in set(addresses) & set(workers):
            worker = workers[address]
            if worker["status"] != "paused" or worker["metrics"]["task_counts"].get("executing"):
                self._sight.paused_since.pop(address, None)
            elif now - self._sight.paused_since.setdefault(address, now) > STALL:
                raise SiteError(
                    f"Dask has paused the worker {address}, whose memory is nearly full: give the "
                    "workers more memory, or start more of them"
                )

    def sleep(self) -> None:
        self.stopped.wait(POLL / 2)
        self._check_scheduler()

    def _check_scheduler(self) -> None:
        if self.stopped.is_set() or self._sight.is_stopped:
            raise futures.CancelledError
        stream = self.client.scheduler_comm
        if self.client.status != "running" or stream is None or stream.closed():
            raise self._no_scheduler()

    def _no_scheduler(self) -> SiteError:
        return SiteError(f"lost the scheduler at {self.address}: start the cluster again")

    def _lacking(self, error: ModuleNotFoundError) -> SiteError:
        name = (error.name or "mmvdist").partition(".")[0]
        found = self.client.run(find_spec, name, on_error="ignore")
        lacking = [address for address, spec in found.items() if spec is None]
        who = f"the worker {min(lacking)}" if lacking else "a worker"
        return SiteError(f"{who} cannot import {name} ({error}): install there what the driver has")

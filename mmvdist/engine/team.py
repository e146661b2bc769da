"""One problem's vectors, split among Dask workers. A call is one task on each of them."""

import asyncio
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Client, KilledWorker

from mmvdist.engine import resident
from mmvdist.engine.job import Job, Lost
from mmvdist.engine.share import Reply, Share, combine
from mmvdist.problem.source import Source

# Larger messages go to the workers as data, so that the scheduler need not unpack them.
INLINE_BYTES = 2**21


class Parcel:
    """Arguments that Dask must not search for keys, or copy piece by piece."""

    def __init__(self, *arguments: Any):
        self.arguments = arguments

    def __sizeof__(self) -> int:
        states = (state for state in self.arguments if isinstance(state, dict))
        return sum(np.asarray(value).nbytes for state in states for value in state.values())


def _answer(name: str, call: str, parcel: Parcel) -> Reply:
    return resident.answer(name.removeprefix("@"), call, parcel.arguments)


def _hold(parcel: Parcel) -> Reply:
    return resident.hold(*parcel.arguments)


class Workers:
    """A `Team` on Dask. Any call raises `Lost` once one of its workers has gone."""

    def __init__(self, client: Client, addresses: Sequence[str], source: Source, job: Job):
        self.client, self.source, self.job = client, source, job
        self.keys = {address: f"share-{uuid.uuid4().hex}" for address in addresses}
        self.leases: list[Any] = []

    def __enter__(self) -> "Workers":
        edges = np.linspace(0, self.source.vectors, len(self.keys) + 1).round().astype(int).tolist()
        for (address, key), ends in zip(self.keys.items(), pairwise(edges), strict=True):
            vectors = range(*ends)
            share = Share(self.job, self.source.part(self.job.index, vectors), vectors)
            parcel = Parcel(resident.versions(), key, share)
            self.leases.append(self.client.submit(_hold, parcel, key=key, workers=[address]))
        self._wait(self.client.gather, self.leases)
        return self

    def __exit__(self, *_: object) -> None:
        self.leases.clear()

    def answer(self, call: str, *arguments: Any) -> Reply:
        parcel: Any = Parcel(*arguments)
        if parcel.__sizeof__() > INLINE_BYTES:
            (parcel,) = self._wait(
                self.client.scatter, [parcel], workers=list(self.keys), broadcast=True, hash=False
            )
        # With "@" in front, Dask does not take the key for the task that it names.
        futures = [
            self.client.submit(_answer, f"@{key}", call, parcel, workers=[address], pure=False)
            for address, key in self.keys.items()
        ]
        return combine(self._wait(self.client.gather, futures))

    def _wait(self, function: Any, *arguments: Any, **options: Any) -> Any:
        """The client's `function`, given up if a worker leaves: its tasks would wait for ever."""

        async def call() -> Any:
            return await function(*arguments, asynchronous=True, **options)

        pending = asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)
        try:
            while True:
                with suppress(TimeoutError):
                    return pending.result(timeout=0.5)
                if gone := set(self.keys) - set(self.client.nthreads()):
                    raise Lost(gone.pop())
        except (KilledWorker, CancelledError, OSError) as error:
            raise Lost(str(error)) from error
        finally:
            pending.cancel()

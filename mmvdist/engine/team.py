"""One problem's vectors, split among Dask workers. A call is one task on each of them."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Future

from mmvdist.engine import resident
from mmvdist.engine.job import Job
from mmvdist.engine.link import Link, pack
from mmvdist.engine.share import Reply, Share, combine
from mmvdist.problem.source import Source

# A larger message leaves the driver once, as data that the workers pass on among themselves.
INLINE_BYTES = 2**21
# The driver sums the replies of this many workers before it fetches more.
AT_ONCE = 4


class Outgrown(Exception):
    """More workers are free, and a checkpoint has just been written from which they can start."""


class Workers:
    """A `Team` on Dask. Any call raises `Lost` once one of its workers has gone."""

    def __init__(self, link: Link, addresses: Sequence[str], outgrown: Callable[[], bool]):
        self.link, self.outgrown = link, outgrown
        self.names = {address: uuid.uuid4().hex for address in addresses}
        self.leases: list[Future] = []
        self.calls = self.checkpoints = 0

    def load(self, source: Source, job: Job) -> None:
        """Tell each worker which vectors are its own. It will read them for itself."""
        edges = np.linspace(0, source.vectors, len(self.names) + 1).round().astype(int).tolist()
        for address, ends in zip(self.names, pairwise(edges), strict=True):
            vectors = range(*ends)
            share = Share(job, source.part(job.index, vectors), vectors)
            self.leases += self._send([address], resident.hold, share)
        combine(self._replies(self.leases))

    def answer(self, call: str, *arguments: Any) -> Reply:
        self.calls += 1
        return self.each(resident.answer, self.calls - 1, call, arguments)

    def each(self, function: Callable[..., Reply], *arguments: Any) -> Reply:
        """`function(name of the share, *arguments)` on every worker, combined."""
        futures = self._send(list(self.names), function, *arguments)
        try:
            return combine(self._replies(futures))
        finally:
            _release(futures)

    def checkpointed(self) -> None:
        self.checkpoints += 1
        if self.outgrown():
            raise Outgrown

    def close(self) -> None:
        _release(self.leases)

    def _send(self, addresses: list[str], function: Any, *arguments: Any) -> list[Future]:
        link, call = self.link, pack(function, *arguments)
        if len(call) > INLINE_BYTES:
            options = {"workers": addresses, "broadcast": True, "hash": False}
            (call,) = link.wait(link.client.scatter, [call], on=addresses, **options)
        return [
            link.submit(call, self.names[a], key=f"vectors-{uuid.uuid4().hex}", workers=[a])
            for a in addresses
        ]

    def _replies(self, futures: list[Future]) -> Iterator[Reply]:
        for start in range(0, len(futures), AT_ONCE):
            some = futures[start : start + AT_ONCE]
            yield from self.link.wait(self.link.client.gather, some, on=self.names)


def _release(futures: list[Future]) -> None:
    # Not left to the garbage collector, since an exception's frames would keep them alive.
    for future in futures:
        future.release()

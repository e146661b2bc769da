"""One problem's vectors, split among Dask workers.

A call goes down a tree of workers and their answers are combined on the way up, so the driver sends
and receives one message however many there are. The tree depends on their number alone, and with
it the order of all sums.
"""

import time
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Future

from mmvdist.engine.dask import worker
from mmvdist.engine.dask.connection import Connection, pack
from mmvdist.engine.dask.cost import FAN, BetterPlan, Costs, Stopwatch
from mmvdist.engine.job import Job
from mmvdist.engine.shard import Answer, Shard
from mmvdist.io.store.location import Location
from mmvdist.problem.batch import Batch
from mmvdist.reductions import on_host

# A shorter call goes to each worker itself, which is as quick as a task that passes it on.
SHORT_BYTES = 2**11
# A call longer than this goes to its worker as data, and not through the scheduler in a task.
INLINE_BYTES = 2**21
TIMED = "local_step"  # the call whose time decides how many workers pay


class ShardedProblem:
    """The `Shards` of one problem on Dask.

    Any call raises `WorkerLostError` if a worker left, and `BetterPlan` if others would be quicker.
    """

    def __init__(
        self,
        connection: Connection,
        addresses: Sequence[str],
        stopwatch: Stopwatch,
        more_would_pay: Callable[[Costs], bool],
    ):
        self.connection, self.stopwatch, self.more_would_pay = connection, stopwatch, more_would_pay
        self.addresses = list(addresses)
        self.names = {address: uuid.uuid4().hex for address in addresses}
        self.leases: list[Future] = []
        self.calls = 0

    def on_first(self, count: int) -> "ShardedProblem":
        """So many of the same workers, to hold something else."""
        return ShardedProblem(
            self.connection, self.addresses[:count], self.stopwatch, self.more_would_pay
        )

    def load(self, batch: Batch, job: Job) -> None:
        """Tell each worker which vectors are its own. It will read them for itself."""
        cuts = batch.cuts()
        parts = _parts(len(cuts) - 1, len(self.names))
        vectors = [range(cuts[part.start], cuts[part.stop]) for part in parts]
        self.hold([Shard.of(batch, job, own) for own in vectors], job.store)

    def hold(self, shards: Sequence[Any], store: Location | None) -> None:
        """Give each worker what is to answer the calls. Their pieces go into any `store`."""
        self.merge = pack(partial(worker.merge, store))
        for address, shard in zip(self.names, shards, strict=True):
            call = self._placed(pack(worker.hold, shard), address)
            self.leases.append(self._submit(address, call, self.names[address]))
        self._gather(self.leases)

    def answer(self, call: str, *arguments: object) -> Answer:
        started = time.monotonic()
        packed = pack(worker.answer, self.calls, call, on_host(arguments))
        self.calls += 1
        addresses, futures = self.addresses, list[Future]()
        try:
            root = self._subtree(addresses, self._placed(packed, addresses[0]), None, futures)
            (answer,) = self._gather([root])
        finally:
            _release(futures)
        if call == TIMED:
            self.stopwatch.round(answer.seconds, time.monotonic() - started, len(packed))
        return answer

    def checkpointed(self) -> None:
        if self.more_would_pay(self.stopwatch.costs):
            raise BetterPlan(self.stopwatch.costs)

    def close(self) -> None:
        _release(self.leases)

    def _subtree(
        self, addresses: list[str], call: bytes | Future, parent: str | None, futures: list[Future]
    ) -> Future:
        """The combined answer of these workers, on the first. All tasks are added to `futures`."""
        head = addresses[0]
        if len(addresses) == 1:
            futures.append(self._submit(head, call, self.names[head]))
            return futures[-1]
        if head != parent and (isinstance(call, Future) or len(call) > SHORT_BYTES):
            # Under a new name, the children can get the call from this worker only.
            options = {"key": f"call-{uuid.uuid4().hex}", "workers": [head]}
            call = self.connection.client.submit(bytes, call, **options)
            futures.append(call)
        parts = _parts(len(addresses), min(FAN, len(addresses)))
        answers = [self._subtree(addresses[p.start : p.stop], call, head, futures) for p in parts]
        futures.append(self._submit(head, self.merge, *answers))
        return futures[-1]

    def _submit(self, address: str, call: bytes | Future, *extra: object) -> Future:
        key = f"vectors-{uuid.uuid4().hex}"
        return self.connection.submit(call, *extra, key=key, workers=[address])

    def _placed(self, call: bytes, address: str) -> bytes | Future:
        if len(call) <= INLINE_BYTES:
            return call
        return self.connection.as_data(call, [address])

    def _gather(self, futures: list[Future]) -> list[Answer]:
        return self.connection.wait(self.connection.client.gather, futures, on=self.names)


def _parts(count: int, parts: int) -> list[range]:
    edges = np.linspace(0, count, parts + 1).round().astype(int).tolist()
    return [range(*ends) for ends in pairwise(edges)]


def _release(futures: list[Future]) -> None:
    # Not left to the garbage collector, since an exception's frames would keep them alive.
    for future in futures:
        future.release()

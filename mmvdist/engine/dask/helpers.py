"""Dask workers as the `Helpers` of a problem whose rounds the driver runs."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Lock
from typing import Any

from mmvdist.engine.dask.sharded import TIMED, ShardedProblem
from mmvdist.engine.shard import Answer, Shard
from mmvdist.messages import State


@dataclass
class _Part:
    """A function, which a worker holds in place of a shard."""

    function: Callable[..., State]

    def answer(self, call: str, *arguments: Any) -> Answer:
        return Answer(self.function(*arguments))


class HelpedProblem:
    """The `Shards` of such a problem: one whole `shard` on the driver, and the `workers`."""

    def __init__(self, shard: Shard, workers: ShardedProblem):
        self.shard, self.workers, self.count = shard, workers, len(workers.addresses)
        self.lock = Lock()  # the driver's threads take turns at the workers
        self.releases: list[weakref.finalize] = []
        shard.selected = shard.selected.with_helpers(self)

    def answer(self, call: str, *arguments: Any) -> Answer:
        return self.shard.answer(call, *arguments)

    def checkpointed(self) -> None:
        self.workers.checkpointed()

    def combined(
        self, functions: Sequence[Callable[..., State]], is_timed: bool = False
    ) -> Callable[..., Any]:
        holders = self.workers.on_first(len(functions))

        def reduction(*arguments: Any) -> State:
            with self.lock:
                return holders.answer(TIMED if is_timed else "once", *arguments).statistics

        with self.lock:
            self.releases = [release for release in self.releases if release.alive]
            self.releases.append(weakref.finalize(reduction, holders.close))
            holders.hold(list(map(_Part, functions)), None)
        return reduction

    def close(self) -> None:
        for release in self.releases:
            release()
        del self.shard  # its operator refers to this object, and would keep it for the collector

"""What runs on Dask workers.

A share stays in its worker's process between rounds. As a Dask result it could be copied, spilled
or recomputed from round one; here it is simply lost with its worker, and the driver knows.
"""

from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, get_worker
from distributed.core import Status

from mmvdist.engine.executor import Ending, Task, attempt
from mmvdist.engine.job import Lost
from mmvdist.engine.share import Reply, Share


@dataclass
class _Held:
    share: Share
    calls: int = 0


_held: dict[str, _Held] = {}


def run_whole(task: Task, share: Share) -> Ending:
    """One problem from start to end, unless its driver or this worker stops first."""
    worker = get_worker()
    state = worker.state.tasks.get(worker.get_current_task())

    def watch(*_: Any) -> None:
        leaving = worker.status not in (Status.running, Status.paused)
        if leaving or state is None or state.state == "cancelled":
            raise Reschedule

    return attempt(task, share.job, share, watch)


def hold(name: str, share: Share) -> Reply:
    """Keep `share` for as long as the driver keeps the result of this task."""
    worker = get_worker()
    key, _held[name] = worker.get_current_task(), _Held(share)

    def expire() -> None:
        if key in worker.state.tasks:
            worker.loop.call_later(0.5, expire)
        else:
            _held.pop(name, None)

    worker.loop.add_callback(expire)
    return {}, []


def answer(name: str, number: int, call: str, arguments: tuple[Any, ...]) -> Reply:
    """The share's reply to the driver's call of this `number`, counted from 0."""
    held = _held.get(name)
    # If a worker comes back at its old address, Dask runs `hold` again: that share is blank.
    if held is None or held.calls != number:
        raise Lost(f"the worker {get_worker().address} was restarted")
    held.calls += 1
    return held.share.answer(call, *arguments)

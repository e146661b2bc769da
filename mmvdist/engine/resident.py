"""What runs on Dask workers.

A share stays in its worker's process between rounds. As a Dask result it could be copied, spilled
or recomputed from round one; here it is simply lost with its worker, and the driver knows.
"""

from importlib.metadata import version
from typing import Any

from distributed import get_worker

from mmvdist import __version__
from mmvdist.engine.executor import Ending, Task, attempt
from mmvdist.engine.job import Lost
from mmvdist.engine.share import Reply, Share
from mmvdist.errors import RunError

_shares: dict[str, Share] = {}


def versions() -> dict[str, str]:
    """Those that Dask's own check between client and workers leaves out."""
    return {"mmvdist": __version__, "jax": version("jax"), "zarr": version("zarr")}


def check_versions(wanted: dict[str, str]) -> None:
    for name, found in versions().items():
        if found != wanted[name]:
            raise RunError(
                f"the worker {get_worker().address} has {name} {found} and the driver has "
                f"{wanted[name]}: install the same version on both"
            )


def run_whole(wanted: dict[str, str], task: Task, share: Share) -> Ending:
    check_versions(wanted)
    return attempt(task, share.job, Share(share.job, share.part, share.vectors))


def hold(wanted: dict[str, str], key: str, share: Share) -> Reply:
    """Keep `share` for as long as the driver keeps this task, whose key is `key`."""
    check_versions(wanted)
    worker = get_worker()
    _shares[key] = Share(share.job, share.part, share.vectors)

    def expire() -> None:
        if key in worker.state.tasks:
            worker.loop.call_later(1, expire)
        else:
            _shares.pop(key, None)

    worker.loop.add_callback(expire)
    return {}, []


def answer(key: str, call: str, arguments: tuple[Any, ...]) -> Reply:
    if key not in _shares:
        raise Lost(get_worker().address)
    return _shares[key].answer(call, *arguments)

"""One problem on 1 to 32 workers, with rounds that only wait, so that two cores stand for many.

    python benchmarks/cluster_scaling.py

"All" makes the engine use every worker, and tests the cost model with its constants as they are.
"Chosen" is what the engine does by itself. Times and bytes are medians over the last rounds.
"""

import asyncio
import logging
import multiprocessing
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import cluster_runs as runs
import dask
import numpy as np
from distributed import Client, Scheduler, Worker

import mmvdist as mmv
from mmvdist.engine.dask import cost
from mmvdist.engine.progress import Progress

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.engine.traffic import count_bytes

VECTORS, COUNTS = 32, (1, 2, 4, 8, 16, 32)
WORKLOADS = (0.002, 10_000), (0.012, 500_000), (0.04, 3_000_000)  # seconds a vector, and bytes
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["dask.array", "mmvdist.api", "mmvdist.engine.dask.executor"])


def serve(kind, addresses, *arguments, **options):
    async def main():
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with kind(*arguments, **where, **options) as node:
            addresses.put(node.address)
            await node.finished()

    logging.disable(logging.CRITICAL)
    # An idle worker's own timers would take much of two cores, when there are 32 of them.
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s"}
    quiet |= {"admin.system-monitor.interval": "5s", "admin.system-monitor.gil.enabled": False}
    dask.config.set({f"distributed.{name}": value for name, value in quiet.items()})
    asyncio.run(main())


def start(*arguments, **options):
    CONTEXT.Process(target=serve, args=arguments, kwargs=options, daemon=True).start()


def measure(client, wire, method, uses_all):
    """The seconds and the driver's bytes of a round, and the plan that the run ended with."""
    marks, plans, best, stopwatch = [], [], cost.Costs.best, cost.Stopwatch.__init__
    expected = cost.Costs(VECTORS, method.step, method.size).seconds(len(client.nthreads()))
    rounds = int(np.clip(1.5 / expected, 3 if uses_all else 8, 15))

    def noted(self, costs, workers, *choices):
        plans.append(workers)
        stopwatch(self, costs, workers, *choices)

    forced = mock.patch.object(cost.Costs, best.__name__, lambda self, fewest, most: most)
    with (
        forced if uses_all else nullcontext(),
        mock.patch.object(cost.Stopwatch, "__init__", noted),
        mock.patch.object(Progress, "round", lambda *_: marks.append(sum(wire))),
    ):
        problem = mmv.Problem(np.ones((VECTORS, 2000)), noise_variance=1)
        result = mmv.solve(problem, method, client=client, max_rounds=rounds + 1)
    moved = np.median(np.diff(marks)) if uses_all else 0
    return float(result["seconds"][1:].median()), moved, plans[-1]


def main():
    warnings.simplefilter("ignore", mmv.ConvergenceWarning)
    addresses, wire = CONTEXT.Queue(), count_bytes()
    start(Scheduler, addresses, dashboard=False, port=0)
    address = addresses.get(timeout=120)
    titles = (
        "workers",
        "step ms",
        "MB",
        "all: ms",
        "model",
        "off by",
        "driver MB",
        "chosen: ms",
        "on",
    )
    print("".join(f"{title:>11}" for title in titles))
    with Client(address) as client:
        for before, count in zip((0, *COUNTS), COUNTS, strict=False):
            for _ in range(count - before):
                start(Worker, addresses, address, nthreads=1, memory_limit=0)
            client.wait_for_workers(count)
            for step, size in WORKLOADS:
                method = runs.Waiting(step, size)
                seconds, moved, _ = measure(client, wire, method, uses_all=True)
                chosen, _, plan = measure(client, wire, method, uses_all=False)
                model = cost.Costs(VECTORS, step, size).seconds(count)
                print(
                    f"{count:11}{step * 1e3:11.0f}{size / 1e6:11.2f}{seconds * 1e3:11.0f}"
                    f"{model * 1e3:11.0f}{model / seconds - 1:+11.0%}{moved / 1e6:11.3f}"
                    f"{chosen * 1e3:11.0f}{plan or 'whole':>11}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

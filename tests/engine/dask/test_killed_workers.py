"""Workers die, leave and join, and the result is that of an undisturbed run."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import mmvdist as mmv
from mmvdist.engine.dask import executor, sharded
from mmvdist.engine.storage import checkpoints
from tests.engine import processes, workloads
from tests.engine.processes import die_in_chunk, die_in_step, ended, until

pytestmark = pytest.mark.filterwarnings(
    "ignore:waiting for workers", "ignore:the worker .* (left|was restarted)"
)


@pytest.fixture
def begin(site, inputs):
    """A client, and a function that starts a workload on it beside the test."""
    with ThreadPoolExecutor(1) as pool, site.cluster() as client:

        def begin(name, **options):
            options = {"store": site.folder / "out.zarr", "checkpoint_seconds": 0} | options
            return pool.submit(workloads.ALL[name], inputs, client=client, **options)

        begin.client = client
        yield begin


def vector_steps(steps):
    return sum(vectors for *_, vectors in steps)


@pytest.mark.parametrize("name", workloads.ALL)
def test_one_worker_is_killed_and_then_every_worker(name, site, begin, undisturbed):
    expected, steps = undisturbed(name)
    first, second = site.worker(die_in_step, 3), site.worker(die_in_step, 6)
    begin.client.wait_for_workers(2)
    running = begin(name)
    assert ended(first) == ended(second) == -signal.SIGKILL
    assert not running.done()
    site.worker()
    assert workloads.error(running.result(120), expected) < 1e-3
    # Each loss costs a round or two, never the run so far.
    assert vector_steps(site.steps()) <= vector_steps(steps) + 4 * steps[0][-1]


def test_a_worker_dies_just_before_a_large_message(site, begin, undisturbed, monkeypatch):
    doomed, _ = site.worker(), site.worker()
    begin.client.wait_for_workers(2)
    monkeypatch.setattr(sharded, "INLINE_BYTES", 0)
    monkeypatch.setattr(
        sharded.ShardedProblem, "checkpointed", lambda _: (doomed.kill(), doomed.join())
    )
    found = begin("one_image").result(120)
    assert {vectors for *_, vectors in site.steps()} == {2, 4}
    assert workloads.error(found, undisturbed("one_image")[0]) < 1e-3


def test_without_a_store_a_split_problem_starts_again(site, begin, undisturbed):
    doomed, _ = site.worker(die_in_step, 3), site.worker()
    begin.client.wait_for_workers(2)
    with pytest.warns(mmv.RunWarning, match="left: going back to the start"):
        found = begin("one_image", store=None).result(120)
    assert ended(doomed) == -signal.SIGKILL
    assert workloads.error(found, undisturbed("one_image")[0]) < 1e-3


def test_a_worker_is_killed_while_it_writes_a_chunk(site, begin, undisturbed):
    doomed = site.worker(die_in_chunk, 1)
    running = begin("slices")
    assert ended(doomed) == -signal.SIGKILL
    assert list(site.folder.glob("out.zarr/**/*.partial"))
    site.worker()
    assert workloads.error(running.result(120), undisturbed("slices")[0]) < 1e-3
    assert not list(site.folder.glob("out.zarr/**/*.partial"))


def test_a_worker_joins_a_split_problem_and_another_retires(site, begin, inputs, monkeypatch):
    client, y, save = begin.client, workloads.stored(inputs)[0], checkpoints.save

    def after_checkpoint(folder, position, shared):
        save(folder, position, shared)
        if position.round == 2:
            site.worker()
            client.wait_for_workers(2)
            until(lambda: len(connection.workers(age=0)) == 2)
        if position.round == 6:
            client.retire_workers(list(client.nthreads())[:1], close_workers=True)

    site.worker()
    connection = executor.Connection(client)
    monkeypatch.setattr(executor, "Connection", lambda _: connection)
    monkeypatch.setattr(checkpoints, "save", after_checkpoint)
    found = workloads.solve(y, client=client, store=site.folder / "out.zarr", checkpoint_seconds=0)
    shares = {number: vectors for _, _, number, vectors in site.steps()}
    assert [shares[number] for number in (0, 1, 2, 5, 6, 11)] == [4, 4, 2, 2, 4, 4]
    assert workloads.error(found["x"], workloads.solve(y)["x"]) < 1e-6


def test_a_worker_comes_back_at_its_old_address(site, begin, undisturbed):
    doomed = site.worker(die_in_step, 4)
    begin.client.wait_for_workers(1)
    (address,) = begin.client.nthreads()
    running = begin("one_image")
    assert ended(doomed) == -signal.SIGKILL
    site.worker(port=int(address.rpartition(":")[2]))
    assert workloads.error(running.result(120), undisturbed("one_image")[0]) < 1e-3


def test_a_problem_that_kills_every_worker_is_given_up(site, begin, monkeypatch):
    monkeypatch.setattr(executor, "LOSSES", 2)
    running = begin("one_image")
    for _ in range(2):
        assert ended(site.worker(processes.die_in_step, 1)) == -signal.SIGKILL
    with pytest.raises(mmv.RunError, match="kept dying"):
        running.result(120)
    assert not (site.folder / "out.zarr").exists()


def test_a_worker_inside_the_tree_is_killed(site, begin, undisturbed, monkeypatch):
    monkeypatch.setattr(sharded, "FAN", 2)
    # Workers are taken in the order of their addresses, so the third heads the second branch.
    workers = {worker.pid: worker for worker in [site.worker() for _ in range(4)]}
    begin.client.wait_for_workers(4)
    doomed = workers[sorted(begin.client.run(os.getpid).items())[2][1]]
    monkeypatch.setattr(
        sharded.ShardedProblem, "checkpointed", lambda _: (doomed.kill(), doomed.join())
    )
    found = begin("one_image").result(120)
    assert {vectors for *_, vectors in site.steps()} == {1, 2}
    assert workloads.error(found, undisturbed("one_image")[0]) < 1e-3

"""What cannot work on a cluster gets one message, and no wait lasts for ever."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.engine.dask import allocation, clients, connection
from mmvdist.engine.storage.checkpoints import last_position
from mmvdist.io.store.location import Location
from tests.engine import workloads
from tests.engine.processes import pretend_version, see_no_store, uninstall, until

pytestmark = pytest.mark.filterwarnings("ignore:waiting for workers")


@pytest.mark.parametrize(
    ("trials", "how"), [(0, signal.SIGKILL), (slice(2), signal.SIGKILL), (slice(2), signal.SIGTERM)]
)
def test_the_scheduler_is_lost(trials, how, site, inputs):
    y, store = workloads.stored(inputs)[trials], site.folder / "out.zarr"
    with ThreadPoolExecutor(1) as pool, site.cluster() as client:
        site.worker()
        options = {"client": client, "store": store, "checkpoint_seconds": 0}
        running = pool.submit(workloads.solve, y, 10**7, **options)
        until(lambda: any(last_position(Location(str(p))) for p in store.glob("_unfinished/[0-9]")))
        os.kill(site.scheduler.pid, how)
        with pytest.raises(mmv.RunError, match=r"lost the scheduler at tcp://127.*\n.*--resume"):
            running.result(60)


@pytest.mark.parametrize("trials", [0, slice(2)], ids=["split", "whole"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ((pretend_version, "0.0.1"), r"worker tcp://\S+ has mmvdist 0.0.1 and the driver has"),
        ((uninstall, "mmvdist"), r"worker tcp://\S+ cannot import mmvdist"),
        ((see_no_store, None), "all workers must see the same store"),
    ],
    ids=["version", "missing", "store"],
)
def test_an_unfit_worker(fault, message, trials, site, inputs):
    store = site.folder / "out.zarr"
    with site.cluster() as client:
        site.worker(*fault)
        with pytest.raises(mmv.RunError, match=message):
            workloads.solve(workloads.stored(inputs)[trials], client=client, store=store)
    assert not store.exists()


def test_no_scheduler_answers(inputs, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(dask.config.config["distributed"]["comm"]["timeouts"], "connect", "0.2s")
    monkeypatch.setattr("mmvdist.cli.run_flags.keep_compilations", lambda: None)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, so that nobody listens there
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        words = ["reconstruct", inputs / "scan.zarr", tmp_path / "out.zarr", "--scheduler", address]
        assert main(list(map(str, words))) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: cannot connect to a scheduler at {address}")
    assert not (tmp_path / "out.zarr").exists()


def test_a_problem_too_large_for_one_worker_is_refused_there_and_solved_on_two(
    site, inputs, monkeypatch
):
    y, store = workloads.stored(inputs), site.folder / "out.zarr"
    monkeypatch.setattr(mmv.Problem, "footprint", lambda _: (0, 10**9))
    with site.cluster() as client:
        site.worker(memory_limit=4e9)
        client.wait_for_workers(1)
        with pytest.raises(
            mmv.InputError, match=r"about 4\.\d+ GB on each, and it is 4 GB.*start 2"
        ):
            workloads.solve(y, client=client, store=store)
        assert not store.exists()
        site.worker(memory_limit=4e9)
        client.wait_for_workers(2)
        found = workloads.solve(y, client=client, store=store)
    assert {vectors for *_, vectors in site.steps()} == {2}
    assert workloads.error(found["x"], workloads.solve(y)["x"]) < 1e-6


def test_a_worker_that_dask_has_paused_is_reported(site, inputs, monkeypatch):
    monkeypatch.setattr(connection, "STALL", 0.2)
    monkeypatch.setattr(allocation, "BASELINE", 0)
    with site.cluster() as client:
        site.worker(memory_limit=2e7)
        with pytest.raises(mmv.RunError, match="memory is nearly full"):
            workloads.solve(workloads.stored(inputs)[0], client=client)


def test_a_client_is_wanted(inputs):
    with pytest.raises(mmv.InputError, match=r"client is a str.*Client\(address\)"):
        workloads.trials(inputs, client="a name")


def test_a_scheduler_is_awaited_for_as_long_as_dask_is_told(monkeypatch):
    asked = []

    async def connect(address, timeout, **_):
        asked.append(timeout)
        raise OSError("no answer")

    monkeypatch.setattr("distributed.client.connect", connect)
    setting = dask.config.set({"distributed.comm.timeouts.connect": "7m"})
    with setting, pytest.raises(mmv.RunError), clients.remote_client("tcp://127.0.0.1:1"):
        pass
    assert asked == [420]

"""Two runs on one store never mix: the second is refused, or takes over from one that is dead."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.engine.shard import Shard
from mmvdist.io.store import lease, open_store
from mmvdist.io.store.lease import Note, sole_writer
from mmvdist.io.store.location import Location
from mmvdist.mri.data.conversion import convert
from tests.engine import workloads
from tests.engine.processes import CONTEXT, ended

Y = workloads.signals(2, 2, 20)
OTHER = Y.copy(data=Y.values[::-1])
FLAGS = [{}, {"overwrite": True}, {"resume": True}, {"resume": True, "overwrite": True}]


def solve(y, store=None, **flags):
    return workloads.solve(y, 3, store=store, **flags)["x"].values


def leave_note(store, **fields):
    file = Location(f"{store}.mmvdist-writer/other")
    file.write(json.dumps(Note.now(True)._replace(**fields)).encode())
    return file


def during_the_last_step(monkeypatch, action):
    result = Shard.local_result

    def interrupted(shard, shared):
        monkeypatch.setattr(Shard, "local_result", result)
        action()
        return result(shard, shared)

    monkeypatch.setattr("mmvdist.engine.resources.cores", lambda: 1)
    monkeypatch.setattr(Shard, "local_result", interrupted)


@pytest.mark.parametrize("flags", FLAGS, ids=str)
def test_a_second_run_is_refused_and_the_first_ends(flags, tmp_path, monkeypatch):
    def second():
        with pytest.raises(mmv.InputError, match=f"another run .process {os.getpid()} on"):
            solve(OTHER, tmp_path / "out", **flags)

    during_the_last_step(monkeypatch, second)
    np.testing.assert_array_equal(solve(Y, tmp_path / "out"), solve(Y))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("y, flags", [(OTHER, FLAGS[1]), (OTHER, FLAGS[3]), (Y, FLAGS[2])])
def test_a_run_that_was_taken_for_dead_writes_nothing_more(y, flags, tmp_path, monkeypatch):
    store, files = tmp_path / "out", {}

    def take_over():
        shutil.rmtree(f"{store}.mmvdist-writer")
        solve(y, store, **flags)
        files.update({path: path.read_bytes() for path in store.rglob("*") if path.is_file()})

    during_the_last_step(monkeypatch, take_over)
    with pytest.raises(mmv.RunError, match="another run has taken over"):
        solve(Y, store)
    assert files == {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    np.testing.assert_array_equal(open_store(store)["x"], solve(y))


def test_a_conversion_has_one_writer_too(tmp_path):
    with sole_writer(Location.of(tmp_path / "out")), pytest.raises(mmv.InputError, match="another"):
        convert(workloads.scan(1), str(tmp_path / "out"), source="simulation", overwrite=True)


def test_the_note_of_a_dead_process_here_or_an_old_one_elsewhere_costs_no_wait(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        gone.wait()
    for fields in ({"pid": gone.pid}, {"started": 1.0}, {"host": "far", "written": 0.0}):
        note = leave_note(tmp_path / "out", **fields)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(lease.time, "sleep", None)
            with sole_writer(Location.of(tmp_path / "out")):
                assert not note.exists()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("is_alive", [False, True])
def test_a_writer_on_another_host_is_alive_if_it_renews_its_note(is_alive, tmp_path, monkeypatch):
    store = f"memory://{tmp_path.name}/out"
    leave_note(store, host="far")
    monkeypatch.setattr(lease, "SILENCE", 0.3)
    monkeypatch.setattr(lease, "_silent", set())
    if is_alive:
        monkeypatch.setattr(lease.time, "sleep", lambda _: leave_note(store, host="far"))
        with pytest.raises(mmv.InputError, match="on far"):
            solve(Y, store)
    else:
        np.testing.assert_array_equal(solve(Y, store), solve(Y))
        other = leave_note(f"{store}2", host="far")
        monkeypatch.setattr(lease, "SILENCE", None)  # the same process is not awaited again
        with sole_writer(Location.of(f"{store}2")):
            assert not other.exists()


def test_a_writer_renews_its_note(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 0.01)
    with sole_writer(Location.of(tmp_path / "out")):
        (note,) = [path for path in tmp_path.glob("*/*") if not path.suffix]
        first, deadline = note.read_bytes(), time.monotonic() + 60
        while note.read_bytes() == first:
            assert time.monotonic() < deadline


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_of_many_that_ask_at_once_exactly_one_writes(scheme, tmp_path):
    start, tried = threading.Barrier(6), threading.Barrier(6)

    def ask(_):
        start.wait(60)
        try:
            with sole_writer(Location.of(f"{scheme}{tmp_path}/out")):
                tried.wait(60)
                return 1
        except mmv.InputError:
            tried.wait(60)
            return 0

    with ThreadPoolExecutor(6) as pool:
        assert [sum(pool.map(ask, range(6))) for _ in range(5)] == [1] * 5


def race(side, folder, races, barrier):
    """One of two processes, which meet before each race."""
    y = (Y, OTHER)[side]
    solve(y)
    for number in range(races):
        rng = np.random.default_rng((number, side))
        barrier.wait(100)
        time.sleep(rng.random() * 0.15 * (number % 3))
        try:
            solve(y, folder / str(number), **FLAGS[rng.integers(4)], checkpoint_seconds=0)
            (folder / f"{number} won by {side}").touch()
        except mmv.InputError:
            pass


def test_fifty_races_each_end_whole_and_from_one_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    barrier, expected = CONTEXT.Barrier(2), [solve(Y), solve(OTHER)]
    runs = [CONTEXT.Process(target=race, args=(side, tmp_path, 50, barrier)) for side in (0, 1)]
    for process in runs:
        process.start()
    assert list(map(ended, runs)) == [0, 0]
    for number in range(50):
        winners = [side for side in (0, 1) if (tmp_path / f"{number} won by {side}").exists()]
        found = open_store(tmp_path / str(number))["x"].values
        assert any(np.allclose(found, expected[side], rtol=1e-9, atol=0) for side in winners)
    assert not [*tmp_path.glob("*.mmvdist-*"), *tmp_path.glob("*/_unfinished")]

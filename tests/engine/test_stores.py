"""Few files, one writer for each, and on the disk before a problem counts as finished."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import _local

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.engine.storage import pieces
from mmvdist.mri.data.conversion import convert
from tests.engine import workloads


def entries(folder):
    return len(list(folder.rglob("*")))


def stack(slices, coils):
    one = mmv.mri.example_scan(40, coils, 2)["kspace"]
    return xr.concat([one] * slices, "slice").to_dataset()


@pytest.mark.filterwarnings(
    "ignore::mmvdist.ConvergenceWarning", "ignore::mmvdist.ReliabilityWarning"
)
@pytest.mark.parametrize("method", ["auto", "ias"])
def test_a_slice_takes_few_files_whatever_its_coils(method, tmp_path):
    for count in (2, 3):
        convert(stack(count, 20), str(tmp_path / f"scan{count}"), source="simulation")
        scan = mmv.open_scan(tmp_path / f"scan{count}")
        mmv.mri.reconstruct(scan, method, max_rounds=1, store=tmp_path / f"result{count}")
    assert entries(tmp_path / "scan3") - entries(tmp_path / "scan2") == 2
    assert entries(tmp_path / "result3") - entries(tmp_path / "result2") <= 7


def test_one_coil_is_read_without_the_others(tmp_path, monkeypatch):
    convert(stack(1, 20), str(tmp_path / "scan"), source="simulation")
    coil, read, get = mmv.open_scan(tmp_path / "scan")["kspace"][0, 7], [], _local._get
    monkeypatch.setattr(_local, "_get", lambda *call: read.append(get(*call)) or read[-1])
    np.testing.assert_array_equal(coil.values, stack(1, 20)["kspace"][0, 7])
    assert sum(map(len, read)) < 1.1 * coil.nbytes


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.integers(1, 9))
def test_each_file_is_written_once_and_whole_however_vectors_are_split(counts, per_file):
    total, written, waiting = sum(counts), [], ()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "write", lambda piece, _: written.append(piece.values.tolist()))
        for values in np.split(np.arange(total), np.cumsum(counts)[:-1]):
            region = (slice(values[0], values[-1] + 1),)
            piece = pieces.Piece("x", {"vector": total}, (1,), region, values, 0, per_file)
            waiting = pieces.write_whole_files([*waiting, piece], "a store")
    assert not waiting
    assert written == [list(range(total))[n : n + per_file] for n in range(0, total, per_file)]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs the names of open files")
def test_all_of_a_problem_is_flushed_before_its_status(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda n: flushed.append(Path(f"/proc/self/fd/{n}").resolve()))
    store = tmp_path.resolve() / "out.zarr"
    workloads.solve(workloads.signals(1, 2, 20)[0], 3, store=store, checkpoint_seconds=0)
    names = [path.name.partition(".")[0] for path in flushed]
    before = set(flushed[: names.index("report")])
    assert {store, store / "x", *(store / "x").iterdir(), *(store / "theta").iterdir()} <= before
    assert names.index("0-2") < names.index("driver")


@pytest.mark.parametrize("kept", [0, 3, 40, -5], ids="{} bytes".format)
@pytest.mark.parametrize("name", ["c.0.0", "zarr.json"])
def test_a_run_resumes_over_a_torn_file(name, kept, tmp_path, monkeypatch):
    y, store = workloads.signals(1, 3, 20)[0], tmp_path / "out.zarr"

    def power_cut(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mmvdist.engine.storage.checkpoints.save_status", power_cut)
        workloads.solve(y, 3, store=store, checkpoint_seconds=0)
    file = store / "x" / name
    file.write_bytes(file.read_bytes()[:kept])
    resumed = workloads.solve(y, 3, store=store, resume=True)
    np.testing.assert_array_equal(resumed["x"], workloads.solve(y, 3)["x"])


def test_info_says_how_far_a_run_is_and_what_failed(tmp_path, capsys, monkeypatch):
    y, store = workloads.signals(4, 2, 20), tmp_path / "out.zarr"
    y[0, 0, 0] = np.inf

    def interrupt(_, job, number, change):
        if job.entry == 2 and number == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("mmvdist.engine.resources.cores", lambda: 1)
    monkeypatch.setattr("mmvdist.engine.progress.Progress.round", interrupt)
    with pytest.raises(KeyboardInterrupt):
        workloads.solve(y.chunk(trial=1), 4, store=store, checkpoint_seconds=0)
    assert main(["info", str(store)]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"problems done 1 of 4", "problems failed 1"} <= set(lines)
    assert any(line.startswith("problem 2 checkpoint after round 2 ") for line in lines)
    assert any(line.startswith("failure 1 trial=0: ") and "infinit" in line for line in lines)

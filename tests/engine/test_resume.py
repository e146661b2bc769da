"""What a store accepts and refuses, and that a refusal or a fault loses nothing."""

import json
import logging
import resource
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.engine import resources
from mmvdist.engine.shard import Shard
from mmvdist.io.store.location import Location
from tests.engine.workloads import error, signals, solve

Y = signals()
# Some runs scale the data and not their noise, only to be other data.
pytestmark = pytest.mark.filterwarnings("ignore:the result is not reliable")


@pytest.fixture(scope="module")
def expected():
    return solve(Y)["x"]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def steps(monkeypatch):
    """The problem of each step taken. The step numbered `steps.stop` is a Ctrl-C."""

    class Steps(list):
        stop = None

    taken, step = Steps(), Shard.local_step

    def noted(shard, *arguments):
        if len(taken) == taken.stop:
            raise KeyboardInterrupt
        taken.append(shard.job.entry)
        return step(shard, *arguments)

    monkeypatch.setattr(Shard, "local_step", noted)
    monkeypatch.setattr(resources, "cores", lambda: 1)
    return taken


def interrupt(steps, y, store, **options):
    """Stop with the first problem done, and five rounds of the second."""
    steps.clear()
    steps.stop = 17
    with pytest.raises(KeyboardInterrupt):
        solve(y, store=store, checkpoint_seconds=0, **options)
    steps.clear()
    steps.stop = None


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def altered(trial):
    y = Y.copy()
    y[trial, 3, 7] += 1e-9
    return y


def test_only_what_is_missing_is_done(steps, store, expected):
    interrupt(steps, Y, store)
    found = solve(Y, store=store, resume=True)
    assert steps == [1] * 7 + [2] * 12
    assert np.array_equal(found["x"], expected)
    assert np.isfinite(found["objective"]).all()
    before = files(store)
    solve(Y, store=store, resume=True)
    assert len(steps) == 19
    assert files(store) == before


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (altered(0), {"resume": True}, "other data"),
        (altered(1), {"resume": True}, "other data"),
        (Y, {"resume": True, "rounds": 13}, "other settings"),
        (Y[:2], {"resume": True}, "other settings or sizes"),
        (Y, {}, "exists"),
    ],
)
def test_another_run_is_refused(y, options, message, finished, steps, store):
    solve(Y, store=store) if finished else interrupt(steps, Y, store)
    before = files(store)
    with pytest.raises(mmv.InputError, match=message):
        solve(y, store=store, **options)
    assert files(store) == before


def test_another_release_goes_on_and_the_result_says_who_solved_what(steps, store, expected):
    interrupt(steps, Y, store)
    for file in store.glob("_unfinished/0/report.json"):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"release": "0.1.9"}))
    found = solve(Y, store=store, resume=True)
    assert steps == [1] * 7 + [2] * 12
    assert np.array_equal(found["x"], expected)
    assert found.attrs["solved_by_version"] == ["0.1.9", mmv.__version__, mmv.__version__]


def test_a_checkpoint_of_another_state_version_starts_again(steps, store, expected, monkeypatch):
    interrupt(steps, Y, store)
    monkeypatch.setattr(mmv.IAS, "state_version", 99)
    with pytest.warns(
        mmv.RunWarning, match="at trial=1, .* another kind of state, so it started again"
    ):
        found = solve(Y, store=store, resume=True)
    assert steps == [1] * 12 + [2] * 12
    assert np.array_equal(found["x"], expected)


@pytest.mark.parametrize("old", [{"y": 2 * Y}, {"y": Y, "rounds": 2}], ids=["data", "settings"])
def test_resume_with_overwrite_continues_its_own_run_and_replaces_any_other(
    old, steps, store, expected
):
    both = {"resume": True, "overwrite": True}
    solve(**old, store=store)
    before = files(store)
    interrupt(steps, Y, store, **both)
    assert files(store) == before
    assert np.array_equal(solve(Y, store=store, **both)["x"], expected)
    solve(Y, store=store, **both)
    assert len(steps) == 19
    assert list(store.parent.iterdir()) == [store]


def test_a_kill_between_the_two_moves_of_a_replacement(store, expected):
    solve(Y, store=store.with_name("out.zarr.mmvdist-new"))
    solve(2 * Y, store=store.with_name("out.zarr.mmvdist-old"))
    assert np.array_equal(solve(Y, store=store, resume=True)["x"], expected)
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("pattern", ["1/driver.npz", "1/*/0-4.npz", "0/report.json"])
@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
@pytest.mark.filterwarnings("ignore:.* is damaged, so it started again")
def test_a_damaged_checkpoint_costs_only_its_own_problem(pattern, damage, steps, store, expected):
    interrupt(steps, Y, store)
    (file,) = store.glob(f"_unfinished/{pattern}")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 0xFF
    file.write_bytes(content[: len(content) // 3] if damage == "cut" else content)
    if damage == "delete":
        file.unlink()
    assert np.array_equal(solve(Y, store=store, resume=True)["x"], expected)
    assert (steps.count(0), steps.count(1)) == ((12, 7) if "report" in pattern else (0, 12))


def test_one_bad_problem_is_named_and_can_be_mended(steps, store, expected):
    y = Y.assign_coords(trial=["rest", "task", "sleep"])
    with pytest.raises(mmv.RunError, match=r"1 of 3 problems failed\ntrial=task: .*NaN") as caught:
        solve(y.where(y["trial"] != "task"), store=store)
    for partial in (caught.value.result, xr.open_zarr(store, consolidated=False)):
        assert partial.attrs["failed"] == ["trial=task"]
        assert np.isnan(partial["x"][1]).all()
        assert np.array_equal(partial["x"][::2], expected[::2])
    steps.clear()
    found = solve(y, store=store, resume=True)
    assert set(steps) == {1}
    assert "failed" not in found.attrs
    assert np.array_equal(found["x"], expected)


@pytest.mark.parametrize("fault", [np.linalg.LinAlgError("singular"), MemoryError()])
def test_a_breakdown_stops_only_its_own_problem(fault, monkeypatch, expected):
    step = Shard.local_step

    def failing(shard, *arguments):
        if shard.job.entry == 2:
            raise fault
        return step(shard, *arguments)

    monkeypatch.setattr(Shard, "local_step", failing)
    with pytest.raises(mmv.RunError, match="trial=2: ") as caught:
        solve(Y)
    assert error(caught.value.result["x"][:2], expected[:2]) == 0


@pytest.mark.parametrize("damage", ["cut", "delete"])
def test_a_bad_chunk_of_the_input_is_named(damage, tmp_path, store):
    Y.chunk(trial=1, vector=1).to_zarr(tmp_path / "in.zarr", consolidated=False)
    chunk = tmp_path / "in.zarr/y/c/2/1/0"
    chunk.write_bytes(chunk.read_bytes()[:100]) if damage == "cut" else chunk.unlink()
    with pytest.raises(mmv.RunError, match=r"trial=2: .*chunk"):
        solve(xr.open_zarr(tmp_path / "in.zarr", consolidated=False)["y"], store=store)


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("seconds", [0, 1000], ids=["checkpoint", "result"])
def test_a_full_disk_keeps_the_work_so_far(seconds, steps, store, expected):
    interrupt(steps, Y, store)
    with pytest.raises(mmv.RunError, match=r"is full.*\n.*--resume"), files_up_to(5000):
        solve(Y, store=store, resume=True, checkpoint_seconds=seconds)
    steps.clear()
    assert np.array_equal(solve(Y, store=store, resume=True)["x"], expected)
    assert len(steps) == 19


def test_a_store_at_a_url_is_resumed_and_replaced(steps, tmp_path, expected):
    url = f"memory://{tmp_path.name}/out.zarr"
    solve(2 * Y, store=url)
    interrupt(steps, Y, url, overwrite=True)
    assert np.array_equal(solve(Y, store=url, resume=True)["x"], expected)
    assert len(steps) == 19
    assert Location(f"memory://{tmp_path.name}").names() == ["out.zarr"]


def test_what_is_not_a_result_is_left_alone(store):
    store.mkdir()
    (store / "notes.txt").write_text("mine")
    with pytest.raises(mmv.InputError, match="left alone"):
        solve(Y, store=store, resume=True, overwrite=True)
    shutil.rmtree(store)
    Y.to_zarr(store, consolidated=False)
    with pytest.raises(mmv.InputError, match="not a result"):
        solve(Y, store=store, resume=True)
    assert "mmvdist_format" not in json.loads((store / "zarr.json").read_text())["attributes"]


def test_resuming_says_how_much_is_done(steps, store, caplog):
    interrupt(steps, Y, store)
    with caplog.at_level(logging.INFO, "mmvdist"):
        solve(Y, store=store, resume=True)
    assert caplog.messages == ["resuming: 1 of 3 problems are done"]


@pytest.mark.parametrize("seconds", [-1, float("nan"), "10"])
def test_an_unusable_checkpoint_interval(seconds):
    with pytest.raises(mmv.InputError, match="between checkpoints"):
        solve(Y, checkpoint_seconds=seconds)

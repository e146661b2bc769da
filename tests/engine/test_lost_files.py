"""A purge or a power cut takes files of a result. `--resume` redoes them, and nothing else."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.engine.shard import Shard
from tests.engine import workloads

SCAN = workloads.scan(3)
SPOILED = SCAN.where(SCAN["slice"] != 2)
DAMAGES = {
    "lost": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "flipped": lambda file: file.write_bytes(file.read_bytes().replace(b"\x3c", b"\x3d", 1)),
}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """A finished store, and one whose last slice failed."""
    folder = tmp_path_factory.mktemp("stores")
    mmv.mri.reconstruct(SCAN, store=folder / "finished")
    with pytest.raises(mmv.RunError, match="slice=2"):
        mmv.mri.reconstruct(SPOILED, store=folder / "unfinished")
    return folder


@pytest.fixture
def solved(monkeypatch):
    """The problems that are solved from here on."""
    entries, survey = set(), Shard.survey
    monkeypatch.setattr(Shard, "survey", lambda s: entries.add(s.job.entry) or survey(s))
    return entries


def assert_as_undamaged(found, stores):
    expected = xr.open_zarr(stores / "finished", consolidated=False)
    xr.testing.assert_equal(found.drop_vars("seconds"), expected.drop_vars("seconds").load())


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize(
    "name, damage", [("image", "lost"), ("x", "empty"), ("maps", "cut"), ("theta", "flipped")]
)
def test_only_the_damaged_slice_is_solved_again(state, name, damage, stores, solved, tmp_path):
    store = shutil.copytree(stores / state, tmp_path / "out")
    DAMAGES[damage](next(store.glob(f"{name}/c.1.*")))
    with pytest.warns(mmv.RunWarning, match="the first at slice=1, files of .* lost or torn"):
        found = mmv.mri.reconstruct(SCAN, store=store, resume=True)
    assert solved == ({1} if state == "finished" else {1, 2})
    assert_as_undamaged(found, stores)
    solved.clear()
    mmv.mri.reconstruct(SCAN, store=store, resume=True)
    assert not solved and not (store / "_unfinished").exists()


@pytest.mark.parametrize("name", ["maps", "reliable"])
def test_a_whole_variable_comes_back(name, stores, tmp_path):
    store = shutil.copytree(stores / "finished", tmp_path / "out")
    shutil.rmtree(store / name)
    with pytest.warns(mmv.RunWarning, match="solved again"):
        assert_as_undamaged(mmv.mri.reconstruct(SCAN, store=store, resume=True), stores)


def test_workers_do_the_checking_on_a_cluster(stores, tmp_path, client):
    store = shutil.copytree(stores / "finished", tmp_path / "out")
    (store / "image/c.0.0.0").unlink()
    with pytest.warns(mmv.RunWarning, match="in 1 of 3 problems"):
        found = mmv.mri.reconstruct(SCAN, store=store, resume=True, client=client)
    assert workloads.error(found["image"], mmv.mri.reconstruct(SCAN)["image"]) < 1e-4


@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
def test_lost_draws_of_a_posterior_are_drawn_again_and_summed_up(tmp_path):
    def sample():
        how = {"chains": 2, "draws": 4, "warmup": 1, "store": tmp_path / "out", "resume": True}
        return mmv.mri.sample(SCAN.isel(slice=0), **how).load()

    expected = sample()
    next(tmp_path.glob("out/posterior/image/c.1.2.*")).unlink()
    with pytest.warns(mmv.RunWarning, match="chain=1"):
        xr.testing.assert_equal(sample(), expected)


@pytest.mark.parametrize("damage", ["lost", "cut"])
@pytest.mark.parametrize("words", [["plot", "a.png"], ["export", "a.npy"]], ids=lambda w: w[0])
def test_a_reader_names_the_damage_in_one_line(words, damage, stores, tmp_path, capsys):
    store = shutil.copytree(stores / "finished", tmp_path / "out")
    DAMAGES[damage](store / "image/c.1.0.0")
    assert main([words[0], str(store), str(tmp_path / words[1])]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: image in") and "chunk" in line


def test_a_reader_says_that_a_newer_result_waits(stores, tmp_path):
    store = shutil.copytree(stores / "finished", tmp_path / "out")
    with pytest.raises(mmv.RunError):
        mmv.mri.reconstruct(SPOILED, store=store, overwrite=True)
    with pytest.warns(mmv.InputWarning, match="a newer result waits in .*out.mmvdist-new"):
        mmv.plot.draw(store)


FULL_DISK = """
import resource, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
from mmvdist.cli.main import main
for words in sys.argv[1:]:
    print(main(words.split()))
"""


def test_every_command_gives_one_line_on_a_full_disk(stores, tmp_path):
    np.save(tmp_path / "scan.npy", SCAN["kspace"])
    ends = ("h5", "npy", "nii", "nii.gz", "mat", "cfl", "dcm")
    commands = [f"export {stores}/finished a.{end}" for end in ends]
    commands += [f"plot {stores}/finished a.png", "convert scan.npy a", "reconstruct scan.npy b"]
    run = subprocess.run(
        [sys.executable, "-B", "-c", FULL_DISK, *commands, "study scan.npy c"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    errors = [line for line in run.stderr.splitlines() if line.startswith("error")]
    assert run.stdout.split() == ["1"] * 11 and "Traceback" not in run.stderr
    assert len(errors) == 11 and all("is full: free some space" in line for line in errors)
    assert {path.name for path in tmp_path.iterdir()} == {"scan.npy", "c"}

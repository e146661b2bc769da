"""Stores written in format 1 must open, whole, in every release. Never rewrite the fixtures."""

import json
import warnings
import zipfile
from contextlib import nullcontext
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.cli.main import main
from tests.stores import runs

KINDS = {"scan": "kspace", "result": "image", "posterior": "image", "design": "lines"}


def signals(inputs):
    return mmv.Problem(inputs["y"], ops.Fourier(inputs["mask"]), ops.Difference(16), 1e-2)


def posterior_mean(inputs, **how):
    return mmv.sample(signals(inputs), chains=1, draws=600, thin=10, **how)["summary/x_mean"]


RUNS = {
    "reconstruct": lambda inputs, **how: mmv.mri.reconstruct(inputs["kspace"], **how)["image"],
    "solve": lambda inputs, **how: mmv.solve(signals(inputs), mmv.IAS(), **how)["x"],
    "sample": posterior_mean,
}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """One store of each kind, and `values.npz` with every array in them as it was written.

    Also a store for each of `RUNS`, stopped at a checkpoint, and their data in `inputs.npz`.
    The folder `runs` has the same for `runs.RUNS`, each with its first problem finished.
    """
    archives = "format-1.zip", "format-1-unfinished.zip", "release-0.1-runs.zip"
    return unpacked(tmp_path_factory.mktemp("release-0.1"), *archives)


@pytest.fixture(scope="module")
def sharded_stores(tmp_path_factory):
    """The same kinds as release 0.2 wrote them, sharded and with geometry, and `values.npz`.

    It adds a radial scan, a series, and a result and a posterior of `Problem`s. The folder `runs`
    has a store for each of `runs.LATER_RUNS`, stopped at a checkpoint of its last problem.
    """
    return unpacked(tmp_path_factory.mktemp("release-0.2"), "release-0.2.zip")


@pytest.fixture(params=["stores", "sharded_stores"])
def finished(request):
    return request.getfixturevalue(request.param)


def arrays(path):
    with np.load(path) as file:
        return dict(file)


def unpacked(folder, *names):
    for name in names:
        with zipfile.ZipFile(Path(__file__).parent / "stores" / name) as archive:
            archive.extractall(folder)
    return folder


def test_xarray_alone_reads_every_value(finished):
    for key, expected in arrays(finished / "values.npz").items():
        kind, *group, name = key.split("/")
        store = xr.open_zarr(finished / f"{kind}.zarr", group="/".join(group), consolidated=False)
        np.testing.assert_array_equal(store[name].values.astype(expected.dtype), expected, key)


def test_our_readers_give_the_same(finished):
    values = arrays(finished / "values.npz")
    scan, tree = (
        mmv.open_scan(finished / "scan.zarr"),
        mmv.sampling.open_posterior(finished / "posterior.zarr"),
    )
    for name in ("kspace", "mask"):
        np.testing.assert_array_equal(scan[name], values[f"scan/{name}"])
    np.testing.assert_array_equal(tree["posterior/image"], values["posterior/posterior/image"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_commands_take_each_kind(finished, kind, tmp_path):
    store = str(finished / f"{kind}.zarr")
    assert main(["info", store]) == 0
    assert main(["plot", store, str(tmp_path / "out.png")]) == (2 if kind == "scan" else 0)
    assert main(["export", store, str(tmp_path / "out.npy")]) == 0
    expected = arrays(finished / "values.npz")[f"{kind}/{KINDS[kind]}"]
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_a_newer_format_is_refused_by_name(stores, tmp_path, capsys):
    root = json.loads((stores / "result.zarr" / "zarr.json").read_text())
    root["attributes"]["mmvdist_format"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    assert main(["info", str(tmp_path)]) == 2
    assert "format 99" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
@pytest.mark.parametrize("name", RUNS)
def test_a_problem_that_release_0_1_left_half_done_starts_again(stores, name):
    inputs = arrays(stores / "inputs.npz")
    with pytest.warns(mmv.RunWarning, match="checkpoint of mmvdist 0.1.0 .* started again"):
        found = RUNS[name](inputs, store=stores / f"{name}.unfinished.zarr", resume=True)
    # What the release that wrote the checkpoint gave when it ran to the end. Chains may part ways,
    # and scans had another prior.
    if name == "reconstruct":
        inputs[name] = RUNS[name](inputs).values
    gap = np.linalg.norm(found - inputs[name]) / np.linalg.norm(inputs[name])
    assert gap < (0.05 if name == "sample" else 1e-3)


@pytest.mark.filterwarnings("ignore:.*convolution's boundary")  # these data were never blurred
@pytest.mark.parametrize("name", runs.RUNS)
def test_a_batch_of_release_0_1_keeps_its_finished_problems(stores, name):
    inputs, store = arrays(stores / "runs/inputs.npz"), stores / f"runs/{name}.zarr"
    changed = inputs | {key: 1.01 * inputs[key] for key in ("y", "kspace")}
    with pytest.raises(mmv.InputError, match="a change in the data"):
        runs.RUNS[name](changed, store=store, resume=True)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", mmv.RunWarning)
        warnings.simplefilter("always", mmv.ReliabilityWarning)
        found = runs.RUNS[name](inputs, store=store, resume=True)
    assert any("started again" in str(warning.message) for warning in seen)
    np.testing.assert_array_equal(found[0], inputs[name][0])
    # The second problem started again. Release 0.1 selected no rows, and had another ImagePrior.
    expected = (runs.RUNS[name](inputs) if name in ("evidence", "scan") else inputs[name])[1]
    assert np.linalg.norm(found[1] - expected) < 1e-2 * np.linalg.norm(expected)
    stored = xr.open_zarr(store, consolidated=False)
    assert stored.attrs["solved_by_version"] == ["0.1.0", mmv.__version__]
    assert stored["reliable"].values.tolist() == [False, True]
    assert any("did not check the model" in str(warning.message) for warning in seen)


def test_a_stored_geometry_still_places_the_export(sharded_stores, tmp_path):
    assert main(["export", str(sharded_stores / "result.zarr"), str(tmp_path / "out.nii")]) == 0
    affine = nibabel.load(tmp_path / "out.nii").affine
    # The raw file had voxels of 2 mm, and two axial slices at z = 45 and 50 mm.
    np.testing.assert_allclose(nibabel.affines.voxel_sizes(affine), [2, 2, 5])
    assert affine[2, 3] == pytest.approx(45)


@pytest.mark.parametrize("name", runs.LATER_RUNS)
def test_a_run_of_release_0_2_resumes(sharded_stores, name, caplog):
    inputs = arrays(sharded_stores / "runs/inputs.npz")
    store = sharded_stores / f"runs/{name}.zarr"
    has_other_states = name in ("scan", "series")
    restart = pytest.warns(mmv.RunWarning, match="0.2.0 .* started again")
    with caplog.at_level("INFO", "mmvdist"), restart if has_other_states else nullcontext():
        found = runs.LATER_RUNS[name](inputs, store=store, resume=True)
    assert ("resuming" in caplog.text) == (name != "series")  # that has no finished problem
    expected = inputs[name].copy()  # what that release gave when it ran to the end
    if has_other_states:  # what started again has today's ImagePrior
        finished = 1 if name == "scan" else 0
        expected[finished:] = runs.LATER_RUNS[name](inputs)[finished:]
    assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning", "ignore:.*no rows were selected")
@pytest.mark.parametrize("name", runs.RECORDS)
def test_a_run_from_before_the_noise_models_goes_on_with_white_noise(name, tmp_path):
    folder = unpacked(tmp_path, "release-0.2-records.zip") / "records"
    inputs = arrays(folder / "inputs.npz")
    found = runs.RECORDS[name](inputs, store=folder / f"{name}.zarr", resume=True)
    assert np.linalg.norm(found["x"] - inputs[name]) < 1e-2 * np.linalg.norm(inputs[name])
    assert "outlier_probability" not in found
    assert "outlier_probability" in runs.RECORDS[name](inputs)
    if name == "short":  # that release selected no rows in a long record
        assert found["row_probability"].isnull().all("coefficient").values.tolist() == [True, False]

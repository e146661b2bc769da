import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")


def full_image(kspace):
    axes = (-2, -1)
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes)
    return np.linalg.norm(coils, axis=0)


@pytest.fixture(scope="module")
def scans():
    """A full scan, and part of it."""
    full = mmv.mri.example_scan(48, 4, acceleration=1)["kspace"].values
    return full, full * (mmv.mri.example_scan(48, 4, acceleration=3)["kspace"].values != 0)


@pytest.mark.parametrize(("method", "gain", "least"), [("auto", 0.6, 0.85), ("ias", 0.95, 0.4)])
@pytest.mark.filterwarnings("ignore:the result is not reliable. the coil-by-coil model")
@pytest.mark.filterwarnings("ignore:however well the chains mix")
def test_the_interval_holds_the_full_scan(scans, method, gain, least, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", scans[1])
    call = f"sample scan.npy out.zarr --method {method} --chains 2 --draws 40 --warmup 10".split()
    assert main(call) == 0
    result, truth = xr.open_zarr("out.zarr", consolidated=False), full_image(scans[0])
    inside = truth > 0.1 * truth.max()
    for name in ("image", "image_std", "image_lower", "image_upper", "image_rhat"):
        assert result[name].dims == ("row", "column")
    errors = [
        np.linalg.norm((a - truth)[inside]) for a in (result["image"].values, full_image(scans[1]))
    ]
    assert errors[0] < gain * errors[1]
    held = ((result["image_lower"] <= truth) & (truth <= result["image_upper"])).values
    assert least < held[inside].mean() < 0.95
    assert result["reliable"] == (method == "auto")
    assert np.median(result["image_rhat"]) < 1.05
    draws = mmv.sampling.open_posterior("out.zarr")["posterior"]["image"]
    np.testing.assert_allclose(result["image"], draws.mean(("chain", "draw")), rtol=1e-4)

    assert main(call) == 2
    assert main([*call, "--resume"]) == 0
    assert main(["plot", "out.zarr", "out.png"]) == 0
    assert main(["export", "out.zarr", "out.npy"]) == 0
    np.testing.assert_array_equal(np.load("out.npy"), result["image"])


def test_slices_keep_their_labels_and_units(scans):
    slices = np.stack([scans[1], 1e6 * scans[1]])
    scan = xr.DataArray(slices, {"slice": [3, 7]}, ("slice", "coil", "ky", "kx"))
    tree = mmv.mri.sample(scan, chains=1, draws=10, warmup=15)
    assert tree["posterior"]["image"].dims == ("chain", "draw", "slice", "row", "column")
    one, other = (tree["image"].sel(slice=label) for label in (3, 7))
    assert np.linalg.norm(other / 1e6 - one) < 0.05 * np.linalg.norm(one)


def test_flags_that_do_not_go_together_are_refused(scans, tmp_path, capsys):
    np.save(tmp_path / "scan.npy", scans[1])
    call = ["sample", str(tmp_path / "scan.npy"), str(tmp_path / "out.zarr")]
    assert main([*call, "--method", "ias", "--joint", "echo"]) == 2
    assert main([*call, "--draws", "2"]) == 2
    assert "ask for more draws" in capsys.readouterr().err
    assert not (tmp_path / "out.zarr").exists()

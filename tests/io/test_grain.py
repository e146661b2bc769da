"""Grain on request, in `export` and `plot`."""

import nibabel
import numpy as np
import pydicom
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.mri import phantoms

SCAN = phantoms.full_scan(noise=0.01) * phantoms.lines()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("grain") / "result.zarr"
    mmv.mri.reconstruct(SCAN, std=True, store=path)
    return str(path)


@pytest.fixture(scope="module")
def half_way(store):
    result = xr.open_zarr(store, consolidated=False)
    return (result["image"].values + result["image_draws"].values[0]) / 2


@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_an_export_has_the_share_that_was_asked_for_and_says_so(store, half_way, tmp_path):
    for name in ("out.npy", "out.nii", "out.dcm"):
        assert main(["export", store, str(tmp_path / name), "--grain", "0.5"]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), half_way, atol=1e-6)
    assert b"grain: 50%" in nibabel.load(tmp_path / "out.nii").header["descrip"].item()
    assert "grain: 50%" in pydicom.dcmread(tmp_path / "out.dcm/000001.dcm").DerivationDescription


@pytest.mark.parametrize(("name", "panel"), [(None, 1), ("image", 0)])
def test_a_figure_has_it_too(store, half_way, name, panel):
    figure = mmv.plot.draw(store, name, grain=0.5)
    np.testing.assert_allclose(figure.axes[panel].images[0].get_array(), half_way, atol=1e-6)
    assert "grain: 50%" in figure.get_suptitle()
    assert "grain:" not in mmv.plot.draw(store, name).get_suptitle()


@pytest.mark.parametrize("words", [["plot", "out.png"], ["export", "out.npy"]])
def test_refusals(store, words, tmp_path, capsys):
    plain, output = str(tmp_path / "plain.zarr"), tmp_path / words[1]
    mmv.mri.reconstruct(SCAN, store=plain)
    for source, flags, message in (
        (plain, ["--grain", "0.5"], "--std"),
        (store, ["--grain", "50"], "from 0 to 1"),
        (store, ["--grain", "nan"], "from 0 to 1"),
        (store, ["--grain", "0.5", "--variable", "maps"], "only image"),
    ):
        assert main([words[0], source, str(output), *flags]) == 2
        assert message in capsys.readouterr().err and not output.exists()


def test_a_dimension_called_grain_still_picks_a_place():
    images = xr.DataArray(
        np.arange(3.0)[:, None, None] + np.eye(4), dims=("grain", "row", "column")
    )
    result = xr.Dataset({"image": images})
    for place in (0, 2):
        shown = result.mmv.plot(grain=place).axes[0].images[0].get_array()
        np.testing.assert_array_equal(shown, images[place])

"""`maps` and `image_complex`, and what takes them."""

import nibabel
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import reconstruct
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, head, lines, rss, to_images, to_kspace

TRUE_MAPS, INSIDE = phantoms.sensitivities(), head() != 0
SCAN = full_scan() * lines()
REGULAR = full_scan(seed=1) * (np.arange(48) % 2 == 0)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("complex") / "result.zarr"
    reconstruct(SCAN, store=path)
    return path


def test_their_product_is_the_coils_images_and_the_first_coil_is_real(store):
    result = xr.open_zarr(store, consolidated=False)
    assert result["maps"].dims == ("map_set", "coil", "row", "column")
    maps, image = result["maps"].values[0], result["image_complex"].values
    expected = TRUE_MAPS / rss(TRUE_MAPS) * np.exp(-1j * np.angle(TRUE_MAPS[0]))
    assert error(maps[:, INSIDE], expected[:, INSIDE]) < 0.016
    assert error(maps * image, TRUE_MAPS * head()) < 0.0212


def test_given_maps_keep_their_phase_so_the_image_has_the_true_one():
    result = reconstruct(SCAN.swapaxes(1, 2), maps=TRUE_MAPS.swapaxes(1, 2))
    assert error(result["maps"][0], (TRUE_MAPS / rss(TRUE_MAPS)).swapaxes(1, 2)) < 1e-4
    assert error(result["image_complex"].T, head() * rss(TRUE_MAPS)) < 0.022


def test_echoes_that_were_reconstructed_apart_give_their_phase_difference():
    field = 0.8 * phantoms.positions(SHAPE)[0] + 1
    scan = np.stack([SCAN, full_scan(head() * np.exp(1j * field), seed=1) * lines()])
    result = reconstruct(scan)
    assert result["maps"].shape == (2, 2, 4, *SHAPE)
    first, second = result["image_complex"].values
    assert np.median(abs(np.angle(second * first.conj()) - field)[INSIDE]) < 0.0055


@pytest.mark.parametrize("ending", [None, ".npy", ".cfl", ".mat"])
def test_a_second_run_takes_the_maps_of_the_first(store, ending, tmp_path):
    maps = store if ending is None else tmp_path / f"maps{ending}"
    assert ending is None or main(["export", str(store), str(maps), "--variable", "maps"]) == 0
    assert error(reconstruct(REGULAR, maps=maps)["image"], rss(TRUE_MAPS * head())) < 0.0144


def test_maps_that_were_cropped_with_the_image_serve_too():
    def oversampled(kspace, axis):
        widths = [(0, 0), (0, 0), (0, 0)]
        widths[axis] = (SHAPE[axis - 1] // 2,) * 2
        padded = to_kspace(np.pad(to_images(kspace), widths))
        return xr.DataArray(padded, dims=("coil", "ky", "kx")).assign_attrs(recon_shape=SHAPE)

    maps = reconstruct(oversampled(SCAN, 1))["maps"]
    found = reconstruct(oversampled(REGULAR, 1) * (np.arange(48) % 2 == 0), maps=maps)
    assert error(found["image"], rss(TRUE_MAPS * head())) < 0.0144
    with pytest.warns(mmv.InputWarning, match="cropped along kx"):
        mmv.mri.problem(oversampled(full_scan(), 2).where(np.arange(96) % 2 == 0, 0), maps=maps)


@pytest.mark.parametrize("name", ["maps", "image_complex"])
@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_export_and_plot_take_both(store, name, tmp_path):
    values = xr.open_zarr(store, consolidated=False)[name].values
    assert main(["export", str(store), str(tmp_path / "out.nii"), "--variable", name]) == 0
    written = np.asarray(nibabel.load(tmp_path / "out.nii").dataobj).squeeze()
    np.testing.assert_array_equal(written.T, values.squeeze())
    assert main(["plot", str(store), str(tmp_path / "out.png"), "--variable", name]) == 0
    assert imread(tmp_path / "out.png").std() > 0.1


def test_plot_names_the_images_that_there_are(store, tmp_path, capsys):
    assert main(["plot", str(store), str(tmp_path / "out.png"), "--variable", "phase"]) == 2
    assert "image_complex" in capsys.readouterr().err

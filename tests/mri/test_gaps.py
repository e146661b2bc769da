"""What counts as a gap in k-space, and how wide an image the samples need."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.mri import coverage, reconstruct
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, lines, rss, to_images, to_kspace

FULL = full_scan()
INSIDE = abs(np.arange(48) - 23.5) < 15


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_gaps_that_hold_rounding_error_are_gaps(dtype):
    again = to_kspace(to_images((FULL * lines()).astype(dtype)))
    assert again[:, :, ~lines()].any()
    np.testing.assert_array_equal(coverage.measured(again), np.broadcast_to(lines(), SHAPE))


def test_a_spectrum_that_only_decays_has_no_gaps():
    decaying = np.exp(-np.sum(np.square(phantoms.positions(SHAPE)), 0) * 20)
    assert coverage.measured(decaying[None]).all()


def test_a_padded_full_scan_is_its_own_root_sum_of_squares():
    scan = FULL * INSIDE
    assert error(reconstruct(scan)["image"], rss(to_images(scan))) < 1e-5


def test_zero_padding_stays_zero_while_gaps_are_filled():
    result = reconstruct(FULL * INSIDE * ((np.arange(48) % 2 == 0) | lines(10)))
    assert abs(to_kspace(result["x"].values)[..., ~INSIDE]).max() < 1e-5
    truth = rss(to_images(FULL * INSIDE))
    assert error(result["image"], truth) < 0.182 * error(result["zero_filled"], truth)


def test_the_edges_of_a_sparse_mask_and_partial_fourier_are_no_padding():
    sparse, partial = lines(16) & (abs(np.arange(48) - 24) < 20), np.arange(48) >= 14
    for mask in (sparse, partial):
        assert not coverage.padding(np.broadcast_to(mask, SHAPE)).any()


@pytest.mark.parametrize("kept", [slice(14, None), slice(None, 33)])
@pytest.mark.filterwarnings("ignore:.* has no peak along kx")
def test_partial_fourier_that_was_never_padded_is_padded(kept, tmp_path):
    np.save(tmp_path / "scan.npy", FULL[..., kept])
    with pytest.warns(mmv.InputWarning, match=r"padded from 3\d to 48 kx"):
        kspace = mmv.open_scan(tmp_path / "scan.npy")["kspace"].values
    np.testing.assert_array_equal(kspace[..., kept], FULL[..., kept])
    assert mmv.open_scan(tmp_path / "scan.npy", centre="header").sizes["kx"] < 48


def test_a_rolled_array_is_not_padded(tmp_path):
    np.save(tmp_path / "scan.npy", np.roll(FULL, 8, -1))
    assert mmv.open_scan(tmp_path / "scan.npy").sizes["kx"] == 48


def test_a_radial_object_wider_than_the_image_is_found_whole_and_cropped():
    kspace, points = phantoms.spokes(to_images(FULL), np.arange(60) * 1.9416)
    variables = {"kspace": (("coil", "shot", "sample"), kspace.astype("c8"))}
    variables["trajectory"] = (("shot", "sample", "axis"), points.astype("f4"))
    image = reconstruct(xr.Dataset(variables, attrs={"recon_shape": [26, 26]}))["image"]
    truth = rss(to_images(FULL))[7:33, 11:37] * np.sqrt(26 * 26 / (40 * 48))
    assert error(image, truth) < 0.0312

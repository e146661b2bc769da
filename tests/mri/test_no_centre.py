"""Scans with no calibration region."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.mri import reconstruct
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, head, lines, rss, to_images

FULL = full_scan()
TRUTH = rss(to_images(FULL))
GAPS = lines(24) & ~np.isin(np.arange(48), [21, 25, 27])


def test_the_maps_come_from_a_completed_centre(caplog):
    with caplog.at_level("INFO", "mmvdist"):
        found = reconstruct(FULL * GAPS)
    assert "gaps were filled" in caplog.text
    assert error(found["image"], TRUTH) < 0.028 * error(found["zero_filled"], TRUTH)
    true = phantoms.sensitivities() / rss(phantoms.sensitivities())
    overlap = abs((found["maps"].values[0].conj() * true).sum(0))
    assert np.quantile(overlap[TRUTH > 0.1], 0.05) > 0.99


@pytest.mark.filterwarnings(
    "ignore:the result is not reliable. the coil sensitivities are uncertain"
)
def test_an_object_that_folds_over_is_noticed():
    full, mask = phantoms.folded_scan(), lines(32, 16) & ~np.isin(np.arange(48), [21, 26])
    found, truth = reconstruct(full * mask), rss(to_images(full))
    assert found.attrs["map_sets"] == 2
    assert error(found["image"], truth) < 0.0705 * error(found["zero_filled"], truth)


def test_too_few_samples_near_the_echo_give_a_warning():
    mask = np.random.default_rng(0).random(SHAPE) < 0.15
    with pytest.warns(mmv.ReliabilityWarning, match="sensitivities are uncertain"):
        reconstruct(FULL * mask, tolerance=0.05)


@pytest.mark.parametrize(
    "scan",
    [FULL * (np.arange(48) % 2 == 0), FULL[:1] * GAPS],
    ids=["every second line", "one coil"],
)
@pytest.mark.filterwarnings("ignore:the result is not reliable")  # it may stay folded
def test_where_nothing_tells_image_and_maps_apart_it_goes_coil_by_coil(scan):
    with pytest.warns(mmv.InputWarning, match="coil-by-coil"):
        found = reconstruct(scan, tolerance=None if len(scan) == 1 else 0.02)
    assert found.attrs["model"] == "coil by coil"
    assert found["maps"].shape == (1, len(scan), *SHAPE)
    if len(scan) == 1:  # a regular lattice stays folded
        truth = rss(to_images(FULL[:1]))
        assert error(found["zero_filled"], truth) > 6.7 * error(found["image"], truth)


@pytest.mark.parametrize("turn", [0.0, 2.0], ids=["slow phase", "as if moved by a third"])
def test_echoes_that_take_turns_at_the_lines_calibrate_together(turn):
    y, x = phantoms.positions(SHAPE)
    step = 0.7 * np.exp(-4 * (x**2 + y**2)) + 0.3 * y + turn
    echoes = [full_scan(head() * np.exp(1j * step * n), seed=n) for n in range(3)]
    kspace = np.stack([full * (np.arange(48) % 3 == n) for n, full in enumerate(echoes)])
    scan = xr.DataArray(kspace, dims=("echo", "coil", "ky", "kx"))
    found = reconstruct(scan, mmv.ImagePrior(group_covariance=None), joint="echo")
    assert max(error(image, TRUTH) for image in found["image"]) < 0.0195

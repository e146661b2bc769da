"""Error bars that are calibrated on held-out samples."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.mri import reconstruct
from mmvdist.mri.physics.sampling import OnGrid
from mmvdist.uncertainty import rings
from mmvdist.uncertainty.held_out import FOLDS
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, full_scan, lines, rss, to_images

Y, X = phantoms.positions(SHAPE)
FULL = full_scan(phantoms.head() * (1 + 0.2 * np.sin(14 * X + 9 * Y**2)), noise=0.01)
TRUTH = rss(to_images(FULL))


def held(result):
    inside = abs(result["image"].values - TRUTH) < 1.645 * result["image_std"].values
    return inside[TRUTH > 0.1].mean()


def test_they_hold_over_several_masks_and_leave_the_image_alone():
    scans = [FULL * lines(seed=seed) for seed in range(3)]
    results = [reconstruct(scan, std=True) for scan in scans]
    assert 0.85 < np.mean([held(result) for result in results]) < 0.99
    np.testing.assert_array_equal(results[0]["image"], reconstruct(scans[0])["image"])


@pytest.mark.filterwarnings("ignore::mmvdist.errors.ReliabilityWarning")
def test_they_widen_by_themselves_when_the_maps_are_off():
    maps, scan = phantoms.sensitivities(), FULL * lines()
    right = reconstruct(scan, maps=maps, std=True)
    wrong = reconstruct(scan, maps=maps * np.exp(0.3j * X * np.arange(4)[:, None, None]), std=True)
    assert phantoms.error(wrong["image"], TRUTH) > 1.5 * phantoms.error(right["image"], TRUTH)
    assert held(wrong) > 0.87


@pytest.mark.parametrize("is_by_line", [True, False])
def test_the_folds_share_out_all_but_the_core_in_the_masks_own_pattern(is_by_line):
    points = np.random.default_rng(0).random(SHAPE) < 0.4
    mask = np.broadcast_to(lines(), SHAPE) if is_by_line else points | (np.hypot(Y, X) < 0.2)
    (sampling,), pattern = OnGrid.of([mask], np.zeros(SHAPE, bool)), np.fft.ifftshift(mask)
    each = np.array([sampling.fold(fold, sampling.from_kspace(FULL)) > 0 for fold in range(FOLDS)])
    assert (each.sum(0) <= pattern).all()
    assert pattern.sum() - each.sum() == (3 * SHAPE[0] if is_by_line else 9)
    assert not each[:, 0, 0].any()
    assert (each.all(1) == each.any(1)).all() == is_by_line


@pytest.mark.parametrize("shape", [(16, 21), (6, 9, 8)])
def test_rings_keep_the_power_and_scale_a_wave_by_its_own_factor(shape):
    images = np.random.default_rng(0).normal(size=(2, *shape))
    assert rings.power(images).sum() == pytest.approx(np.sum(images**2))
    factors, finest = np.linspace(3, 1.5, rings.RINGS), (-1.0) ** np.indices(shape)[0]
    np.testing.assert_allclose(rings.scaled(1 + finest[None], shape, factors)[0], 3 + 1.5 * finest)


def test_the_coil_by_coil_models_error_bars_are_marked():
    with pytest.warns(mmv.ReliabilityWarning, match="too narrow"):
        assert not reconstruct(FULL * lines(), "ias", std=True)["reliable"]

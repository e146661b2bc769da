"""Draws with their phase, and the likeness of errors between echoes and planes."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import reconstruct
from mmvdist.mri.systematic_errors import smooth_fields
from mmvdist.uncertainty.neighbours import Neighbours
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, full_scan, head, lines, rss, to_images, to_kspace

MAPS, INSIDE, LEVEL = phantoms.sensitivities(), head() != 0, 0.05
TRUTH = head() * rss(MAPS)


def test_those_of_a_full_scan_are_its_noise_and_have_no_floor(tmp_path):
    np.save(tmp_path / "scan.npy", full_scan(noise=LEVEL))
    assert (
        main(["reconstruct", str(tmp_path / "scan.npy"), str(tmp_path / "r"), "--draws", "50"]) == 0
    )
    result = xr.open_zarr(tmp_path / "r", consolidated=False).load()
    assert result["image_complex_draws"].shape == result["image_draws"].shape == (50, *SHAPE)
    deviations = (result["image_complex_draws"] - result["image_complex"]).values
    for part in (deviations.real, deviations.imag):
        assert part.std() == pytest.approx(LEVEL, rel=0.12) and abs(part.mean()) < LEVEL / 50
    assert result["image_draws"].values[:, ~INSIDE].mean() > 2 * LEVEL


@pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")
def test_a_sampler_has_them_too_and_both_hold_the_true_phase(tmp_path):
    scan = full_scan(noise=LEVEL) * lines()
    tree = mmv.mri.sample(scan, maps=MAPS, chains=2, draws=20, warmup=5, store=tmp_path / "p")
    assert tree["image_complex_draws"].dims == ("chain", "draw", "row", "column")
    result = reconstruct(scan, maps=MAPS, std=True)
    np.testing.assert_allclose(tree["image_complex"], result["image_complex"], atol=1e-5)
    for each in (result, tree):
        turn = mmv.sampling.derive(each, lambda image: np.angle(image * TRUTH.conj())[INSIDE])
        assert 0.83 < np.mean((turn["lower"] < 0) & (turn["upper"] > 0)) < 0.98


def test_fewer_draws_leave_the_error_bar_as_it_is():
    few, usual = (reconstruct(full_scan() * lines(), draws=count) for count in (2, 16))
    assert few.sizes["error_draw"] == 2
    np.testing.assert_array_equal(few["image_std"], usual["image_std"])


def test_air_is_dark_off_the_grid():
    angles, radii = np.pi * np.arange(12)[:, None] / 12, np.arange(-40, 40) / 80
    path = np.stack([radii * np.sin(angles), radii * np.cos(angles)], -1)
    grid = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in SHAPE), indexing="ij"), -1)
    waves = np.exp(-2j * np.pi * np.einsum("sta,yxa->styx", path, grid)) / np.sqrt(INSIDE.size)
    samples = np.einsum("styx,cyx->cst", waves, phantoms.sensitivities(coils=8) * head())
    samples += LEVEL * (np.random.default_rng(0).standard_normal((*samples.shape, 2)) @ [1, 1j])
    variables = {
        "kspace": (("coil", "shot", "sample"), samples),
        "trajectory": (("shot", "sample", "axis"), path),
    }
    scan = xr.Dataset(variables, attrs={"recon_shape": SHAPE})
    image = reconstruct(scan, maps=phantoms.sensitivities(coils=8))["image"].values
    assert np.median(image[~INSIDE]) < 0.03 * np.median(image[INSIDE])


def test_the_draws_of_neighbouring_planes_are_as_alike_as_their_errors():
    y, x = phantoms.positions(SHAPE)
    depth = np.arange(8)[:, None, None]
    volume = head() * (1 + 0.25 * np.sin(25 * x + 9 * y**2 + np.pi * depth / 4))
    coils = MAPS[:, None] * volume
    coils = coils + 0.002 * (np.random.default_rng(0).standard_normal((*coils.shape, 2)) @ [1, 1j])
    scan = xr.DataArray(to_kspace(coils, (1, 2, 3)) * lines(14), dims=("coil", "kz", "ky", "kx"))
    result = reconstruct(scan.assign_attrs(readout="kz"), std=True)

    def likeness(errors):
        errors = errors.transpose(..., "depth", "row", "column").values[..., INSIDE]
        return np.corrcoef(errors[..., 1:, :].ravel(), errors[..., :-1, :].ravel())[0, 1]

    real = likeness(result["image"] - rss(coils, 0))
    drawn = likeness(abs(result["image_complex_draws"]) - abs(result["image_complex"]))
    assert real > 0.6 and drawn == pytest.approx(real, abs=0.25)


def test_the_ghosts_of_wrong_maps_lie_inside_the_error_bars_of_a_real_heart(shared):
    import h5py

    with h5py.File(shared / "data/heart_10ch.h5") as file:
        full = file["kspace"][()]
    k, truth = np.arange(132) - 66, rss(to_images(full))
    result = reconstruct((full * ((k % 4 == 0) | (abs(k + 0.5) < 5.3))).astype("c8"), std=True)
    scores = (abs(result["image"] - truth) / result["image_std"]).values
    inside, slope = truth > 0.1 * np.percentile(truth, 99), np.hypot(*np.gradient(truth))
    assert np.mean(scores[inside & (slope > np.percentile(slope[inside], 90))] < 1.645) > 0.8
    assert np.mean(scores[inside] > 4) < 0.003


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_random_numbers_along_planes_are_normal_with_that_correlation(correlation):
    first, *later = (
        Neighbours(at, correlation).normal(np.random.default_rng(1), (40000,)) for at in (7, 8, 10)
    )
    assert first.std() == pytest.approx(1, abs=0.02) and np.mean(first**4) == pytest.approx(
        3, abs=0.15
    )
    found = [np.mean(first * other) for other in later]
    assert found == pytest.approx([correlation, correlation**3], abs=0.02)


def test_a_smooth_field_has_the_variance_1_and_its_width():
    fields = smooth_fields(np.random.default_rng(0), 200, (30, 41), 3)
    assert fields.real.var() == pytest.approx(1, abs=0.03)
    power = (abs(to_kspace(fields)) ** 2).sum((0, 1))
    assert np.average((np.arange(41) - 20) ** 2, weights=power) == pytest.approx(9, rel=0.05)

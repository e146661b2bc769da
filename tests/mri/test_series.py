"""Echoes and frames that are reconstructed jointly."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.engine.shard import Shard
from mmvdist.mri import reconstruct
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, head, lines, rss, to_images

DIMS = ("echo", "coil", "ky", "kx")
Y, X = phantoms.positions(SHAPE)
TEXTURE = 1 + 0.2 * np.sin(14 * X + 9 * Y**2) * np.cos(11 * Y)
STEP = 0.9 * X * Y + 0.5 * Y + 0.4  # of the phase, from one echo to the next
ECHOES = np.stack([TEXTURE * head(contrast=0.1 * n) * np.exp(1j * STEP * n) for n in range(4)])


def undersampled(images):
    """The scan, with other lines for each image, and the images of the full one."""
    full = np.stack([full_scan(image, noise=0.01, seed=n) for n, image in enumerate(images)])
    masks = np.stack([lines(13, 8, seed=n) for n in range(len(full))])[:, None, None]
    times = {"echo": 5 * np.arange(1, len(full) + 1)}
    return xr.DataArray(full * masks, times, DIMS), rss(to_images(full))


SCAN, TRUTH = undersampled(ECHOES)


@pytest.fixture(scope="module")
def joint():
    return reconstruct(SCAN, joint="echo", std=True)


def test_a_covariance_beats_shared_variances_and_separate_images(joint):
    assert joint["image"].dims == ("echo", "row", "column")
    assert joint["echo"].values.tolist() == [5, 10, 15, 20]
    shared = reconstruct(SCAN, mmv.ImagePrior(group_covariance=None), joint="echo")
    errors = [error(each["image"], TRUTH) for each in (joint, shared, reconstruct(SCAN))]
    assert errors[0] < 0.85 * errors[1] < 0.85 * errors[2]


def test_the_error_bars_hold(joint):
    held = abs(joint["image"].values - TRUTH) < 1.645 * joint["image_std"].values
    assert 0.85 < held[TRUTH > 0.1].mean() < 0.95


def test_the_course_through_the_echoes_is_kept(joint):
    spot = ((Y + 0.25) / 0.1) ** 2 + ((X - 0.2) / 0.15) ** 2 < 1
    found, true = joint["image"].values[:, spot].mean(1), TRUTH[:, spot].mean(1)
    np.testing.assert_allclose(found[0] - found[1:], true[0] - true[1:], atol=0.02)
    images = joint["image_complex"].values
    misses = np.angle(images[3] * images[0].conj() * ECHOES[3].conj() * ECHOES[0])
    assert np.median(abs(misses[TRUTH[3] > 0.1])) < 0.0224


def test_unrelated_images_lose_little():
    moves = [(0, 0), (17, 9), (8, 30), (29, 20)]
    scan, truth = undersampled([np.roll(TEXTURE * head(), move, (0, 1)) for move in moves])
    maps = phantoms.sensitivities()
    together, apart = (reconstruct(scan, joint=dim, maps=maps)["image"] for dim in ("echo", None))
    assert error(together, truth) < 1.05 * error(apart, truth)


def test_workers_and_an_interruption_change_nothing(joint, client, tmp_path, monkeypatch):
    there = reconstruct(SCAN, joint="echo", client=client)
    assert error(there["image"], joint["image"].values) < 1e-3
    step = Shard.local_step

    def interrupted(shard, number, shared):
        if number == 3:
            raise KeyboardInterrupt
        return step(shard, number, shared)

    options = {"joint": "echo", "store": tmp_path / "out.zarr", "checkpoint_seconds": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Shard, "local_step", interrupted)
        reconstruct(SCAN, **options)
    assert error(reconstruct(SCAN, **options, resume=True)["image"], joint["image"].values) < 1e-5


def test_a_long_series_is_cut_into_windows(joint, monkeypatch):
    monkeypatch.setattr("mmvdist.problem.base.WINDOW", 4)
    found = reconstruct(xr.concat([SCAN, SCAN[::-1]], "echo"), joint="echo")["image"]
    assert error(found[:4], TRUTH) < 1.05 * error(joint["image"], TRUTH)
    assert error(found[4:], TRUTH[::-1]) < 0.99 * error(joint["image"], TRUTH)


def test_past_the_longest_series_it_refuses_with_the_way_out():
    scan = xr.DataArray(np.broadcast_to(SCAN.values[0], (1001, *SCAN.shape[1:])), dims=DIMS)
    with pytest.raises(mmv.InputError, match=r"at most 1000 vectors.*group_covariance=None"):
        reconstruct(scan, joint="echo")


def test_radial_frames_with_few_spokes_each():
    images = phantoms.sensitivities() * ECHOES[:, None]
    angles = (np.arange(12) + np.arange(4)[:, None] / 4) * np.pi / 12
    kspace, points = map(np.stack, zip(*map(phantoms.spokes, images, angles), strict=True))
    kspace += 0.01 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    scan = xr.Dataset({"kspace": (("frame", "coil", "shot", "sample"), kspace)})
    scan["trajectory"] = ("frame", "shot", "sample", "axis"), points
    scan = scan.assign_attrs(recon_shape=list(SHAPE))
    together, apart = (reconstruct(scan, joint=dim, tolerance=0.01) for dim in ("frame", None))
    assert error(together["image"], rss(images)) < 0.035
    assert error(together["image"], rss(images)) < 0.46 * error(apart["image"], rss(images))

"""Scans with delays, phases, motion or disturbed lines come out like their sound twins."""

import warnings
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import affine_transform, gaussian_filter

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import reconstruct
from mmvdist.mri.corrections.corrected import off_grid
from mmvdist.mri.data.slices import Slices
from mmvdist.mri.frames import Frames
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, rss, to_images, to_kspace

COILS, NOISE = 6, 0.003
OFFSETS = np.arange(SHAPE[1]) - SHAPE[1] // 2
MASK = (OFFSETS % 2 == 0) | (abs(OFFSETS) < 6)
SHOTS = (MASK.cumsum() - MASK.cumsum()[SHAPE[1] // 2]) % 4  # shot 0 has the centre line
PHASES = np.array([0, 0.6, -0.4, 0.9])
POSES = np.array([[0, 0, 0], [1.0, -0.5, 2.0], [-0.7, 0.8, -1.5], [0.3, 1.2, 3.0]])
DELAYS, SPOKE_PHASE = np.array([[-0.6, 0.2], [0.2, 0.4]]), np.array([0.25, -0.15])
ANGLES = np.arange(34) * 1.9416

FINE = tuple(2 * n for n in SHAPE)
HEAD = gaussian_filter(np.pad(phantoms.head((68, 82)), ((6, 6), (7, 7))), 1.0)


def seen(down=0.0, right=0.0, degrees=0.0):
    """The k-space of a head that has moved on a grid twice as fine, in front of coils that stay."""
    angle, middle = np.radians(degrees), np.array(SHAPE)
    back = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = affine_transform(HEAD, back, middle - back @ (middle + 2 * np.array([down, right])))
    return to_kspace(phantoms.sensitivities(FINE, COILS) * moved)[:, 20:60, 24:72] / 2


def noisy(kspace):
    noise = np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    return (kspace + NOISE * noise).astype("c8")


TRUTH, STILL = rss(to_images(seen())), noisy(seen()) * MASK
DRIFTED = (STILL * np.exp(1j * PHASES[SHOTS])).astype("c8")
MOVED = noisy(sum(seen(*pose) * (shot == SHOTS) for shot, pose in enumerate(POSES))) * MASK


def radial(delays=0 * DELAYS, phases=0.0):
    directions = np.stack([np.sin(ANGLES), np.cos(ANGLES)], -1)
    stated = directions[:, None] * np.arange(-48, 48)[:, None] / 96
    true, pixels = stated + (directions @ delays)[:, None] / 96, np.indices(SHAPE).reshape(2, -1)
    waves = np.exp(-2j * np.pi * true @ (pixels - np.array(SHAPE)[:, None] // 2))
    kspace = np.einsum("stp,cp->cst", waves, to_images(seen()).reshape(COILS, -1))
    kspace = noisy(kspace * np.exp(1j * np.reshape(phases, (-1, 1))) / np.sqrt(TRUTH.size))
    variables = {"kspace": (("coil", "shot", "sample"), kspace)}
    variables["trajectory"] = (("shot", "sample", "axis"), stated.astype("f4"))
    return xr.Dataset(variables, attrs={"recon_shape": list(SHAPE)})


def inner_error(result):
    return error(result["image"].values[TRUTH > 0.05], TRUTH[TRUTH > 0.05])


@pytest.fixture(scope="module")
def twin():
    return reconstruct(STILL, shots=SHOTS)


@pytest.fixture(scope="module")
def radial_twin():
    return reconstruct(radial())


@pytest.fixture(scope="module")
def mended():
    return reconstruct(MOVED, shots=SHOTS, std=True)


def test_a_sound_scan_is_left_as_it_is(twin, radial_twin):
    for result, scan in ((twin, STILL), (radial_twin, radial())):
        assert "corrections" not in result.attrs and "shot" not in result.dims
        assert error(result["image"], reconstruct(scan, correct="none")["image"].values) < 1e-5


def test_delays_and_a_phase_that_follows_the_spokes(radial_twin):
    phases = np.stack([np.sin(ANGLES), np.cos(ANGLES)], -1) @ SPOKE_PHASE
    result = reconstruct(radial(DELAYS, phases))
    assert result.attrs["corrections"] == "delays, spoke phase" and result["reliable"]
    names = "delay_yy", "delay_xy", "delay_xx", "spoke_phase_y", "spoke_phase_x"
    found = [result[name].item() for name in names]
    np.testing.assert_allclose(found, [*DELAYS[np.triu_indices(2)], *SPOKE_PHASE], atol=0.01)
    assert inner_error(result) < 1.05 * inner_error(radial_twin)


def test_each_spoke_is_a_shot(radial_twin):
    phases = np.random.default_rng(0).normal(0, 0.3, len(ANGLES))
    result = reconstruct(radial(phases=phases))
    assert result.attrs["corrections"] == "shot phase"
    assert np.ptp(result["shot_phase"].values - phases) < 0.01
    assert inner_error(result) < 1.05 * inner_error(radial_twin)


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_phase_for_each_shot(twin, is_turned):
    result = reconstruct(DRIFTED.mT if is_turned else DRIFTED, shots=SHOTS + 1)
    assert result.attrs["corrections"] == "shot phase" and result["reliable"]
    assert result["shot"].values.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(result["shot_phase"], PHASES, atol=0.01)
    image = result["image"].values
    assert error(image.T if is_turned else image, twin["image"].values) < 0.005


def test_a_large_phase_between_two_shots_does_not_shift_the_object():
    odd = OFFSETS % 2
    result = reconstruct((noisy(seen()) * np.exp(2j * odd)).astype("c8"), shots=odd)
    np.testing.assert_allclose(result["shot_phase"], [0, 2], atol=0.01)
    assert inner_error(result) < 0.02


def poses(result):
    return np.transpose([result[f"motion_{name}"] for name in ("down", "right", "degrees")])


def test_a_pose_for_each_shot(twin, mended):
    assert "motion" in mended.attrs["corrections"] and mended["reliable"]
    # The shots have no phases, but small ones may take up the errors of the sensitivities.
    assert np.max(np.abs(mended.get("shot_phase", 0))) < 0.04
    assert (abs(poses(mended) - POSES) < [0.05, 0.05, 0.33]).all()
    # Its twin gets its samples back, which hides the errors of maps from so small a centre.
    assert inner_error(mended) < 2.1 * inner_error(twin)
    held = abs(mended["image"] - TRUTH) < 1.645 * mended["image_std"]
    assert 0.85 < held.values[TRUTH > 0.05].mean() < 0.99


def test_poses_are_those_of_the_image_as_it_is_shown():
    result = reconstruct(MOVED.mT, shots=SHOTS)
    assert (abs(poses(result) - POSES[:, [1, 0, 2]] * [1, 1, -1]) < [0.05, 0.05, 0.33]).all()


def test_the_error_bars_allow_for_the_errors_of_the_poses(mended, monkeypatch):
    monkeypatch.setattr(Frames, "term_errors", {})
    without = reconstruct(MOVED, shots=SHOTS, std=True)["image_std"].values
    assert (
        1.002 < mended["image_std"].values[TRUTH > 0.05].mean() / without[TRUTH > 0.05].mean() < 1.1
    )


def test_a_terms_draws_scatter_as_its_estimates_do():
    scan, rng = radial(DELAYS), np.random.default_rng(0)
    frame = Slices(scan).select({}).acquisition(scan["kspace"].values)
    noises = 0.05 * rng.normal(size=(12, *frame.kspace.shape, 2)) @ [1, 1j]
    fits = [off_grid(replace(frame, kspace=frame.kspace + noise)).fit for noise in noises]
    scatter = np.std([fit.terms[0].values for fit in fits], 0, ddof=1).mean()
    drawn = np.std([terms[0].values for terms in fits[0].deviations(rng, 50)], 0).mean()
    assert 0.6 < drawn / scatter < 1.6


def test_without_corrections_a_moved_scan_is_marked(twin):
    with pytest.warns(mmv.ReliabilityWarning):
        result = reconstruct(MOVED, shots=SHOTS, correct="none")
    assert "corrections" not in result.attrs
    assert inner_error(result) > 5 * inner_error(twin)


@pytest.mark.parametrize("fault", ["interference", "out of place", "interference and drift"])
def test_a_disturbed_line_is_left_out(twin, fault):
    kspace = (DRIFTED if "drift" in fault else STILL).copy()
    if fault == "out of place":
        kspace[..., 27] = kspace[..., 30]
    else:
        kspace[..., 36] += 100 * noisy(0 * kspace[..., 36])
    with pytest.warns(mmv.InputWarning, match="left out disturbed lines: 1 of them"):
        result = reconstruct(kspace, shots=SHOTS if "drift" in fault else None)
    assert result["reliable"] and "disturbed lines" in result.attrs["corrections"]
    assert inner_error(result) < 1.6 * inner_error(twin)


def test_a_shot_that_lost_its_signal_is_left_out(twin):
    shots = np.arange(SHAPE[1]) % 6
    full = noisy(seen() * np.where(shots == 3, 0.3, 1))
    with pytest.warns(mmv.InputWarning, match="left out disturbed lines: 8 of them"):
        result = reconstruct(full, shots=shots)
    assert inner_error(result) < 1.6 * inner_error(twin)


def test_the_moving_example_is_mended():
    scan = mmv.mri.example_scan(64, 8, 2, shots=4)
    with warnings.catch_warnings(action="ignore", category=mmv.ReliabilityWarning):
        spoiled = reconstruct(scan, correct="none")
    before, after = (
        error(one["image"], scan["truth"].values) for one in (spoiled, reconstruct(scan))
    )
    assert after < before / 3


def test_in_a_series_each_frame_has_its_own_corrections():
    scan = xr.DataArray([STILL, DRIFTED], dims=("echo", "coil", "ky", "kx"))
    result = reconstruct(scan, joint="echo", shots=SHOTS)
    np.testing.assert_allclose(result["shot_phase"], [np.nan * PHASES, PHASES], atol=0.01)
    assert error(*result["image"].values) < 0.005


def test_a_posterior_is_that_of_the_corrected_scan(twin):
    with pytest.warns(mmv.ConvergenceWarning):
        tree = mmv.mri.sample(DRIFTED, shots=SHOTS, chains=2, draws=10, warmup=2)
    assert tree.attrs["corrections"] == "shot phase"
    np.testing.assert_allclose(tree["shot_phase"], [PHASES, PHASES], atol=0.01)
    assert error(tree["image"], twin["image"].values) < 0.02


def test_the_command_corrects_one_slice_of_two_and_draws_its_motion(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", np.stack([STILL, MOVED]))
    np.save("shots.npy", SHOTS[MASK].astype(float)[:, None])  # only the measured lines, as MATLAB
    dims = ["--dims", "slice,coil,ky,kx"]
    assert main(["reconstruct", "scan.npy", "out.zarr", *dims, "--shots", "shots.npy"]) == 0
    stored = xr.open_zarr("out.zarr", consolidated=False)
    none, some = stored.attrs["corrections"]
    assert not none and "motion" in some
    np.testing.assert_allclose(stored["motion_down"], [np.nan * PHASES, POSES[:, 0]], atol=0.05)
    still, moved = (mmv.plot.draw("out.zarr", slice=number) for number in (0, 1))
    assert f"corrected for {some}" in moved.get_suptitle() and "corr" not in still.get_suptitle()
    np.testing.assert_array_equal(moved.axes[3].lines[0].get_ydata(), stored["motion_down"][1])
    assert len(still.axes) == 3


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"shots": SHOTS[:7]}, "48 kx lines, of which 30 were measured"),
        ({"shots": SHOTS + 0.5}, "not whole numbers"),
        ({"shots": xr.DataArray(SHOTS, dims="time")}, "a number for each line"),
        ({"shots": SHOTS, "method": "ias"}, "corrects nothing: drop --shots"),
        ({"correct": "all"}, "correct"),
    ],
)
def test_bad_options_are_refused(options, says):
    with pytest.raises(mmv.InputError, match=says):
        reconstruct(STILL, **options)


def test_real_delays_are_those_that_the_scans_authors_found(shared, tmp_path):
    angles = 2 * np.pi * np.arange(69) / 69
    points = np.stack([np.sin(angles), np.cos(angles), 0 * angles])[:, None]
    np.save(tmp_path / "k.npy", (points[:2] * (np.arange(384) - 191.5)[:, None] / 2).T)
    how = {"trajectory": tmp_path / "k.npy", "trajectory_units": "pixels", "matrix": 192}
    result = reconstruct(mmv.open_scan(shared / "data" / "radial_delays.cfl", **how))
    assert result["reliable"]
    found = sorted(result[f"delay_{axes}"].item() for axes in ("xx", "yy", "xy"))
    np.testing.assert_allclose(found, [-0.6517, -0.6142, -0.0009], atol=0.04)


def test_a_real_radial_heart_is_corrected(shared):
    result = reconstruct(mmv.open_scan(shared / "data" / "heart_12ch_radial.mat", trajectory="k"))
    assert result["reliable"] and result.attrs["corrections"] == "delays, spoke phase"


def test_without_its_shots_a_moved_heart_is_marked(shared, tmp_path, monkeypatch):
    """Its ghosts leave the middle clear, so a second set of maps takes them for fold-over."""
    monkeypatch.syspath_prepend(shared / "tools")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    import_module("physics_cases").build("motion", True, "heart10")[0].write(tmp_path / "scan.h5")
    with pytest.warns(mmv.ReliabilityWarning, match="give them with --shots"):
        result = reconstruct(mmv.open_scan(tmp_path / "scan.h5").drop_vars("shots"))
    assert result.attrs["map_sets"] == 2

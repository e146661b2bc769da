"""Echo-planar scans: their ghost, ramps, shots and repetitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.io.raw.epi.navigators import phase_ramp
from mmvdist.io.raw.epi.ramps import Regridding
from mmvdist.methods.image.evidence import ImageEvidence
from tests.mri import echo_planar, phantoms
from tests.mri.echo_planar import LATE, PHASE, SIZE, STEPS, Scanner, coil_images, error

IMAGES = coil_images()
SLOPE = 2 * np.pi * LATE / SIZE  # by the shift theorem


def reconstructed(scanner, folder, **options):
    return mmv.mri.reconstruct(mmv.open_scan(scanner.write(folder)), **options)


@given(st.floats(-3, 3), st.floats(-7, 7), st.integers(20, 200))
def test_a_phase_ramp_is_found_however_often_it_wraps(phase, shift, size):
    places = np.arange(size) - size // 2
    products = np.hanning(size) * np.exp(1j * (phase + 2 * np.pi * shift * places / size))
    np.testing.assert_allclose(phase_ramp(products), [phase, 2 * np.pi * shift / size], atol=1e-6)


@pytest.mark.parametrize(
    ("coils", "factor", "reference"),
    [(1, 1, None), (1, 1, "plain"), (8, 1, None), (8, 2, "plain"), (8, 2, "epi"), (8, 3, "plain")],
)
def test_the_ghost_is_learned_from_the_image(tmp_path, coils, factor, reference):
    images, scanner = coil_images(coils), Scanner()
    if reference:
        scanner.reference(images, is_epi=reference == "epi")
    result = reconstructed(scanner.train(images, lines=STEPS[::factor]), tmp_path)
    assert result.attrs["corrections"] == "ghost"
    assert result["ghost_phase"] == pytest.approx(PHASE, abs=0.02)
    assert result["ghost_slope"] == pytest.approx(SLOPE, rel=0.02)
    assert error(result, images) < 0.02


def test_half_a_turn_more_does_not_move_the_object(tmp_path, monkeypatch):
    monkeypatch.setattr(echo_planar, "PHASE", 2.9)
    images = np.roll(coil_images(1) * (abs(STEPS) < 14)[:, None], 3, 1)
    assert error(reconstructed(Scanner().train(images), tmp_path), images) < 0.02


def test_lines_that_a_converter_has_turned_round_lose_their_ghost_too(tmp_path):
    scanner = Scanner().train(IMAGES)
    for readout in scanner.readouts[1::2]:
        readout |= {"data": readout["data"][:, ::-1], "flags": []}
    assert error(reconstructed(scanner, tmp_path), IMAGES) < 0.02


def test_navigators_correct_the_lines_as_they_are_read(tmp_path):
    path = Scanner(noise=0).navigators(IMAGES).train(IMAGES).write(tmp_path)
    scan, expected = mmv.open_scan(path), phantoms.to_kspace(IMAGES)
    assert phantoms.error(scan["kspace"], expected) < 1e-4
    assert phantoms.error(mmv.open_scan(path, correct="none")["kspace"], expected) > 0.2
    assert error(mmv.mri.reconstruct(scan, "ias"), IMAGES) < 0.01


def test_each_slice_takes_its_own_last_navigators(tmp_path, monkeypatch):
    scanner = Scanner(noise=0)
    for repetition, number in np.ndindex(2, 2):
        monkeypatch.setattr(echo_planar, "PHASE", 1.0 + repetition - 2.5 * number)
        counters = {"slice": number, "repetition": repetition}
        scanner.navigators(IMAGES[:2], **counters).train(IMAGES[:2], **counters)
    kspace = mmv.open_scan(scanner.write(tmp_path))["kspace"].values
    np.testing.assert_allclose(kspace - phantoms.to_kspace(IMAGES[:2]), 0, atol=1e-3)


def test_a_ghost_that_stays_is_marked_or_refused(tmp_path):
    scan = mmv.open_scan(Scanner().train(coil_images(1)).write(tmp_path))
    with pytest.warns(mmv.ReliabilityWarning, match="ghost was left in"):
        assert not mmv.mri.reconstruct(scan, correct="none")["reliable"]
    with pytest.raises(mmv.InputError, match=r"ghost of EPI.*--method auto"):
        mmv.mri.reconstruct(scan, "ias")
    with pytest.raises(mmv.InputError, match="a design cannot remove the ghost"):
        mmv.mri.design(scan, 20, start=8)


@pytest.mark.parametrize("write", [Scanner.write, Scanner.as_siemens])
def test_samples_on_the_ramps_are_regridded(tmp_path, write):
    scanner = Scanner(has_ramps=True).navigators(IMAGES).train(IMAGES)
    scan = mmv.open_scan(write(scanner, tmp_path))
    assert scan.attrs["recon_shape"] == [SIZE, SIZE] and scan.attrs["voxel_size_mm"] == [2, 2]
    assert "shots" not in scan
    result = mmv.mri.reconstruct(scan)
    assert result.attrs["corrections"] == "ghost" and scan.attrs["navigated"]
    assert error(result, np.sqrt(2) * IMAGES) < 0.03  # an orthonormal DFT of twice the samples


def test_regridding_tells_what_it_does_to_the_noise():
    places = np.stack([2 * echo_planar.on_ramps()] * 2)
    regridding = Regridding.of(places, 0)
    noise = np.random.default_rng(0).standard_normal((2000, 2 * SIZE)) @ regridding.matrices[0]
    inside = np.fft.fft(noise, norm="ortho")[:, STEPS]
    assert np.mean(abs(inside) ** 2) == pytest.approx(regridding.noise_gain, rel=0.03)


def smooth_phases(count):
    y, x = phantoms.positions((SIZE, SIZE))
    weights = np.random.default_rng(1).normal(size=(count, 5))
    return np.tensordot(weights, [1 + 0 * x, x, y, x * y, np.cos(2 * y)], 1)


def in_shots(scanner, phases, **counters):
    for shot, phase in enumerate(phases):
        lines = STEPS[shot :: len(phases)]
        scanner.train(IMAGES * np.exp(1j * phase), lines=lines, segment=shot, **counters)
    return scanner


@pytest.mark.parametrize("has_ghost", [False, True])
def test_each_shot_gets_a_smooth_phase_with_no_navigator(tmp_path, has_ghost):
    phases = smooth_phases(3)
    result = reconstructed(in_shots(Scanner(has_ghost).reference(IMAGES), phases), tmp_path)
    assert result.attrs["corrections"] == "ghost, " * has_ghost + "smooth phase"
    assert error(result, IMAGES) < 0.02
    misses = np.angle(np.exp(1j * np.diff(result["shot_phase_map"].values - phases, axis=0)))
    assert misses[:, phantoms.rss(IMAGES) > 0].std() < 0.03


@pytest.mark.parametrize(("phases", "names"), [([0, 0, 0], None), ([0, 1, -0.5], "shot phase")])
def test_shots_whose_phases_do_not_vary_get_no_smooth_one(tmp_path, phases, names):
    result = reconstructed(in_shots(Scanner(False).reference(IMAGES), phases), tmp_path)
    assert result.attrs.get("corrections") == names


def test_shots_that_moved_get_poses_though_smooth_phases_explain_a_part(tmp_path):
    scanner, maps = Scanner(False).reference(IMAGES), phantoms.sensitivities((SIZE, SIZE), 8)
    for shot, columns in enumerate([0, 1, 2, 1, 0, -1, -2, -1]):
        moved = maps * np.roll(IMAGES[0] / maps[0], columns, 1)
        scanner.train(moved, lines=STEPS[shot::8], segment=shot)
    result = reconstructed(scanner, tmp_path)
    assert result.attrs["corrections"] == "motion" and error(result, IMAGES) < 0.03


def test_smooth_phases_that_cannot_be_known_are_marked(tmp_path):
    with pytest.warns(mmv.ReliabilityWarning, match="only with maps from other data"):
        reconstructed(in_shots(Scanner(False), smooth_phases(3) / 2), tmp_path)
    scanner = in_shots(Scanner(False).reference(IMAGES), smooth_phases(12))
    with pytest.warns(mmv.ReliabilityWarning, match="too few lines"):
        mmv.mri.reconstruct(mmv.open_scan(scanner.write(tmp_path, "many.h5")))


@pytest.fixture(scope="module")
def diffusion(tmp_path_factory):
    """No reference lines, and a first repetition without diffusion gradients."""
    scanner = in_shots(Scanner(), [0, 0, 0])
    return in_shots(scanner, smooth_phases(3), repetition=1).write(tmp_path_factory.mktemp("dwi"))


def test_repetitions_share_the_calibration_of_the_first(diffusion):
    result = mmv.mri.reconstruct(mmv.open_scan(diffusion))
    np.testing.assert_array_equal(*result["maps"].values)
    assert result.attrs["corrections"] == ["ghost", "ghost, smooth phase"]
    assert np.isnan(result["shot_phase_map"][0]).all()
    assert error(result.isel(repetition=1), IMAGES) < 0.02


def test_workers_and_a_converted_store_give_the_same_repetitions(diffusion, tmp_path, client):
    assert main(["convert", str(diffusion), str(tmp_path / "scan.zarr")]) == 0
    scan = mmv.open_scan(tmp_path / "scan.zarr")
    result = mmv.mri.reconstruct(scan, client=client, store=tmp_path / "out.zarr")
    expected = mmv.mri.reconstruct(mmv.open_scan(diffusion))
    for name in ("image", "ghost_phase", "shot_phase_map"):
        np.testing.assert_allclose(result[name], expected[name], atol=1e-3)


def test_an_interrupted_run_resumes_with_the_same_corrections(diffusion, tmp_path, monkeypatch):
    scan, step = mmv.open_scan(diffusion), ImageEvidence.global_step
    options = {"store": tmp_path / "out.zarr", "checkpoint_seconds": 0}

    def interrupted(method, info, *states):
        if info.entry == 1 and info.round == 2:
            raise KeyboardInterrupt
        return step(method, info, *states)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ImageEvidence, "global_step", interrupted)
        mmv.mri.reconstruct(scan, **options)
    resumed, whole = mmv.mri.reconstruct(scan, resume=True, **options), mmv.mri.reconstruct(scan)
    for name in ("image", "ghost_slope", "shot_phase_map"):
        np.testing.assert_allclose(resumed[name], whole[name], atol=1e-4)


def test_a_spoiled_first_repetition_fails_alone(tmp_path):
    scanner = Scanner().train(IMAGES * np.nan).train(IMAGES, repetition=1)
    with pytest.raises(mmv.RunError, match="1 of 2 problems failed") as failure:
        reconstructed(scanner, tmp_path)
    assert error(failure.value.result.isel(repetition=1), IMAGES) < 0.02


def test_repetitions_keep_the_maps_that_were_given_for_each(tmp_path):
    scanner, maps = Scanner(), phantoms.sensitivities((SIZE, SIZE), 8)
    for number, images in enumerate([IMAGES, IMAGES[::-1]]):
        scanner.train(images, lines=STEPS[::2], repetition=number)
    result = reconstructed(scanner, tmp_path, maps=np.stack([maps, maps[::-1]]))
    assert error(result.isel(repetition=1), IMAGES) < 0.02


def test_repetitions_can_be_one_series(tmp_path):
    scanner = Scanner().reference(IMAGES)
    for number in range(3):
        scanner.train(IMAGES, lines=STEPS[::2], repetition=number)
    result = reconstructed(scanner, tmp_path, joint="repetition")
    np.testing.assert_allclose(result["ghost_phase"], [PHASE] * 3, atol=0.02)
    assert error(result.isel(repetition=2), IMAGES) < 0.02


def test_a_real_scan_on_the_ramps_keeps_no_ghost(shared):
    stem = shared / "data" / "pulseq_epi_ramp"
    scan = mmv.open_scan(stem.with_suffix(".dat"), sequence=stem.with_suffix(".seq"))
    image = mmv.mri.reconstruct(scan)["image"].values[:, 32:64]
    assert np.mean([image[:8], image[-8:]]) < 0.02 * image[40:56].mean()


def test_siemens_own_epi_keeps_less_ghost_than_its_navigators_leave(shared):
    scan = mmv.open_scan(shared / "data" / "epi_siemens.dat")
    assert scan.attrs["echo_spacing_us"] == 560
    images = [mmv.mri.reconstruct(scan, correct=how)["image"].values for how in ("auto", "none")]
    ours, navigated = (image[:8, 66:76].mean() / image[50:60, 40:60].mean() for image in images)
    assert ours < min(navigated, 0.05)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmvdist.mri.calibration.coils import MAX_COILS, calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.data.acquisition import Acquisition
from tests.mri.phantoms import SHAPE, full_scan, head, lines, sensitivities, spokes


def acquired(full, mask):
    pattern = np.broadcast_to(mask, full.shape[1:])
    return Acquisition(full * pattern, pattern, pattern.shape)


@pytest.mark.parametrize(("shape", "coils"), [((40, 48), 2), ((67, 101), 4), ((64, 64), 20)])
def test_maps_point_along_the_true_sensitivities_and_leave_the_image_real(shape, coils):
    image, true = head(shape), sensitivities(shape, coils)
    scan = acquired(full_scan(image, coils, noise=1e-3), lines(20, 20, size=shape[1]))
    calibration = calibrate([scan])
    assert len(calibration.mixing) <= MAX_COILS
    (maps,), seen, inside = calibration.maps_for(scan), calibration.mixed(true * image), image != 0
    overlap = (maps.conj() * seen).sum(0)[inside] / np.linalg.norm(seen, axis=0)[inside]
    assert np.quantile(abs(overlap), 0.02) > 0.998
    assert np.median(abs(np.angle(overlap))) < 0.0074


def test_a_noise_scan_is_whitened_exactly():
    root = np.random.default_rng(0).standard_normal((4, 8)).view(complex)
    covariance = root @ root.conj().T * 1e-6
    mixing = calibrate([acquired(full_scan(), lines())], covariance).mixing
    white = mixing @ covariance @ mixing.conj().T
    np.testing.assert_allclose(white / white[0, 0], np.eye(4), atol=1e-4)


def test_dead_and_repeated_coils_are_dropped():
    full = full_scan()
    calibration = calibrate([acquired(np.stack([*full, 0 * full[0], full[1]]), lines())])
    assert calibration.mixing.shape == (4, 6)


@given(st.integers(-12, 12), st.integers(-14, 14))
def test_the_calibration_region_is_found_where_the_echo_lies(down, right):
    pattern = np.broadcast_to(lines(12, 12), SHAPE)
    moved = [np.roll(each, (down, right), (-2, -1)) for each in (full_scan(), pattern)]
    scan = acquired(*moved)
    centre = scan.centre
    assert np.abs(np.subtract(scan.echo, (down, right))).max() <= 2
    assert abs(centre.offset[1] - right) <= 2
    assert centre.values.shape[2] >= 8
    assert centre.values.all()


def test_noise_has_no_echo():
    noise = np.random.default_rng(0).standard_normal((4, 40, 96)).view(complex)
    assert acquired(noise, True).echo == (0, 0)


@pytest.mark.parametrize("window", [np.ones, np.hamming, np.blackman])
def test_the_noise_level_is_that_of_the_centre_whatever_filtered_the_outskirts(window):
    full = full_scan(head((96, 96)), coils=8, noise=0.05) * np.outer(window(96), window(96))
    level = calibrate([acquired(full, lines(40, 16, size=96))]).noise
    assert 0.5 < level / 0.05**2 < 3  # it is an upper guess


@pytest.mark.parametrize("struck", [0, 1])
def test_merged_frames_off_the_grid_keep_their_spikes_out(struck):
    frames = []
    for number in range(2):
        kspace, points = spokes(sensitivities() * head(), (np.arange(3) + number / 2) * np.pi / 3)
        kspace[:, 1, 80] += 50 * (number == struck)
        frames.append(Acquisition(kspace, np.ones((3, 96), bool), SHAPE, points).without_spikes())
    (together,) = for_calibration(frames)
    assert np.argwhere(together.sample_weights == 0).tolist() == [[3 * struck + 1, 80]]


def test_only_frames_that_add_lines_calibrate_together():
    frames = [acquired(full_scan(), np.arange(48) % 3 == turn % 3) for turn in range(7)]
    assert list(map(id, for_calibration(frames))) == list(map(id, frames[:3]))

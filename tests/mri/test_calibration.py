import numpy as np
import pytest

from mmvdist.mri.acquisition import Acquisition
from mmvdist.mri.calibration import MAX_COILS, best_for_calibration, calibrate
from tests.mri.phantoms import full_scan, head, lines, sensitivities


def acquired(full, mask):
    pattern = np.broadcast_to(mask, full.shape[1:])
    return Acquisition(full * pattern, pattern, pattern.shape)


@pytest.mark.parametrize(("shape", "coils"), [((40, 48), 2), ((67, 101), 4), ((64, 64), 20)])
def test_maps_point_along_the_true_sensitivities_and_leave_the_image_real(shape, coils):
    image, true = head(shape), sensitivities(shape, coils)
    scan = acquired(full_scan(image, coils, noise=1e-3), lines(20, 20, size=shape[1]))
    calibration = calibrate(scan)
    assert len(calibration.mixing) <= MAX_COILS
    (maps,), seen, inside = calibration.maps_for(scan), calibration.mixed(true * image), image != 0
    overlap = (maps.conj() * seen).sum(0)[inside] / np.linalg.norm(seen, axis=0)[inside]
    assert np.quantile(abs(overlap), 0.02) > 0.998
    assert np.median(abs(np.angle(overlap))) < 0.03


def test_a_noise_scan_is_whitened_exactly():
    root = np.random.default_rng(0).standard_normal((4, 8)).view(complex)
    covariance = root @ root.conj().T * 1e-6
    mixing = calibrate(acquired(full_scan(), lines()), covariance).mixing
    white = mixing @ covariance @ mixing.conj().T
    np.testing.assert_allclose(white / white[0, 0], np.eye(4), atol=1e-4)


def test_dead_and_repeated_coils_are_dropped():
    full = full_scan()
    calibration = calibrate(acquired(np.stack([*full, 0 * full[0], full[1]]), lines()))
    assert calibration.mixing.shape == (4, 6)


def test_frames_that_interleave_are_calibrated_together():
    frames = [acquired(full_scan(), np.arange(48) % 2 == turn) for turn in range(2)]
    assert calibrate(frames[0]).maps is None
    assert calibrate(best_for_calibration(frames)).maps is not None

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmvdist.mri import coverage
from mmvdist.mri.data.survey import dead_coils
from tests.io import samples

K = samples.kspace(1, (40, 48))
LINES = np.broadcast_to(
    ((np.arange(40) % 4 == 0) | (abs(np.arange(40) - 20) < 3))[:, None], (40, 48)
)


@pytest.mark.parametrize("pattern", [LINES, np.ones((40, 48), bool), LINES & (np.arange(48) > 9)])
@pytest.mark.parametrize("step", [None, 0.03])
def test_stray_zeros_do_not_spoil_lines(pattern, step):
    kspace = (K if step is None else (K / step).round()) * pattern
    kspace[:, 20, 30] = 0
    assert step is None or (kspace[0] == 0)[pattern].mean() > 0.02
    np.testing.assert_array_equal(coverage.measured(kspace), pattern)


@given(st.integers(0, 99), st.floats(0.05, 0.95), st.booleans())
def test_scattered_points_stay_as_they_are(seed, share, constant):
    pattern = np.random.default_rng(seed).random((40, 48)) < share
    np.testing.assert_array_equal(
        coverage.measured((1 + 0 * K if constant else K) * pattern), pattern
    )


def test_a_mask_decides():
    np.testing.assert_array_equal(coverage.measured(K, LINES[:, :1]), LINES)


def test_lines_show_their_readout_acceleration_and_centre():
    assert coverage.readout_axis(LINES) == 1 and coverage.readout_axis(LINES.T) == 0
    assert coverage.readout_axis(np.ones((8, 8), bool)) is None
    assert coverage.acceleration(LINES) == 40 / 14
    assert coverage.calibration_region(LINES) == (slice(18, 23), slice(0, 48))


def test_the_calibration_region_of_a_volume_and_of_none():
    pattern = np.zeros((9, 12, 16), bool)
    assert not pattern[coverage.calibration_region(pattern)].size
    pattern[::2, ::3] = pattern[3:6, 4:9] = True
    assert coverage.calibration_region(pattern) == (slice(3, 6), slice(4, 9), slice(0, 16))


def test_dead_coils():
    assert dead_coils(K * np.array([1, 0, 0.01, 1e-9, 2])[:, None, None]) == [1, 3]

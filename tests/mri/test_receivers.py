"""Samples that no receiver would give: exact zeros, and a constant on top of all."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.mri.data.offset import constant_offset
from tests.mri import phantoms

FULL = phantoms.full_scan()
POINTS = (np.random.default_rng(0).random(phantoms.SHAPE) < 0.5) | phantoms.lines(10)


@pytest.mark.parametrize("pattern", [phantoms.lines(24), np.arange(48) != 40, POINTS])
def test_zeros_are_gaps_whatever_the_mask_says(pattern):
    variables = {"kspace": (("coil", "ky", "kx"), FULL * pattern), "mask": ("kx", np.ones(48))}
    masked = mmv.mri.reconstruct(xr.Dataset(variables))
    np.testing.assert_array_equal(masked["image"], mmv.mri.reconstruct(FULL * pattern)["image"])


@given(st.integers(0, 2**32), st.floats(-8, 8), st.floats(0, 0.1))
def test_signal_and_noise_are_no_offset(seed, exponent, noise):
    kspace = phantoms.full_scan(phantoms.head(contrast=seed % 3), noise=noise, seed=seed)
    assert constant_offset(10**exponent * kspace) == 0


def test_a_blob_in_the_middle_is_no_offset():
    y, x = np.ogrid[-20:20, -24:24]
    assert constant_offset(np.exp(-(x**2 + y**2) / 50)[None] + 0j) == 0


@pytest.mark.parametrize("pattern", [1, phantoms.lines(24)])
@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning")
def test_an_offset_in_one_coil_is_told_with_its_size(pattern):
    kspace = (FULL + np.array([0, 0.05j, 0, 0], "c8")[:, None, None]) * pattern
    assert constant_offset(kspace) == pytest.approx(0.05, rel=0.15)
    with pytest.warns(mmv.InputWarning, match="constant offset"):
        mmv.mri.reconstruct(kspace)

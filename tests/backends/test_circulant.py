import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmvdist.backends.numba import circulant


def check(shape, grid):
    rng = np.random.default_rng(0)
    spectrum, parts = rng.random(grid), rng.standard_normal((2, *shape), np.float32)
    matrix = circulant(spectrum[None].astype("f4"), shape)
    real, imaginary = matrix(parts.reshape(1, 2, 1, -1)).reshape(2, *shape)
    padded = np.fft.fft2(parts[0] + 1j * parts[1], np.maximum(grid, shape))
    expected = np.fft.ifft2(spectrum * padded)[: shape[0], : shape[1]]
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=5e-6)


@given(st.integers(2, 70), st.integers(1, 70), st.sampled_from(["rows", "grid", "toeplitz"]))
def test_it_is_numpys_fft_there_and_back(height, width, kind):
    grids = {"rows": (1, width), "grid": (height, width), "toeplitz": (2 * height, 2 * width)}
    check((height, width), grids[kind])


@pytest.mark.parametrize("length", [218, 256, 320, 368, 372, 375, 509, 640])
def test_the_lengths_that_scanners_use(length):
    check((length, 9), (length, 9))
    check((9, length), (1, length))

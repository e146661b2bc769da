"""Convolutions as sparse matrices, and deblurring under each boundary."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

import mmvdist as mmv
from mmvdist import operators as ops

MODES = {"zero": "constant", "wrap": "wrap", "reflect": "reflect"}  # ours, and SciPy's
each_boundary = pytest.mark.parametrize("boundary", MODES)


def scipys_matrix(kernel, size, boundary):
    real, imaginary = (
        scipy.ndimage.convolve1d(np.eye(size), part, axis=0, mode=MODES[boundary])
        for part in (kernel.real, kernel.imag)
    )
    return real + 1j * imaginary


@each_boundary
@pytest.mark.parametrize(("size", "taps"), [(9, 1), (9, 2), (9, 5), (8, 4), (3, 10), (1, 3)])
def test_the_sparse_matrix_is_scipys(boundary, size, taps):
    kernel = np.random.default_rng(0).normal(size=(taps, 2)) @ [1, 1j]
    found = ops.Convolution(kernel, size, boundary=boundary)._sparse(1)
    np.testing.assert_allclose(found.toarray(), scipys_matrix(kernel, size, boundary), atol=1e-12)


@each_boundary
def test_stacked_kernels_give_a_block_each(boundary):
    kernels = np.random.default_rng(0).normal(size=(3, 4))
    each = [ops.Convolution(kernel, 7, boundary=boundary) for kernel in kernels]
    stacked = jax.tree.map(lambda *taps: np.stack(taps), *each)
    expected = scipy.linalg.block_diag(*(scipys_matrix(k, 7, boundary) for k in kernels))
    np.testing.assert_allclose(stacked._sparse(3).toarray(), expected, atol=1e-12)


def test_a_kernel_longer_than_the_signal_is_reflected_again_and_again():
    kernel = np.random.default_rng(0).normal(size=10)
    found = ops.Convolution(kernel, 3, boundary="reflect").to_matrix()
    np.testing.assert_allclose(found, scipys_matrix(kernel, 3, "reflect"), atol=1e-12)


def test_images_and_long_kernels_are_not_banded():
    assert ops.Convolution(np.ones((3, 3)), (8, 8))._sparse(1) is None
    assert ops.Convolution(np.ones(500), 2000)._sparse(1) is None


@each_boundary
def test_a_long_blurred_record_gets_its_steps_and_its_ends_back(boundary):
    rng, steps = np.random.default_rng(0), [299, 599, 899]
    truth = np.repeat(2 + rng.normal(size=(4, 4)), 300, axis=1)
    kernels = [np.hanning(9) ** power / np.sum(np.hanning(9) ** power) for power in (1, 2, 3, 4)]
    blurred = [
        scipy.ndimage.convolve1d(x, kernel, mode=MODES[boundary])
        for x, kernel in zip(truth, kernels, strict=True)
    ]
    y = blurred + 0.02 * rng.normal(size=truth.shape)
    blurs = [ops.Convolution(kernel, 1200, boundary=boundary) for kernel in kernels]
    result = mmv.solve(mmv.Problem(y, blurs, ops.Difference(1200)))
    assert np.flatnonzero(result["row_probability"] > 0.5).tolist() == steps
    assert abs(result["x"] - truth).max() < 0.02  # less than the noise, even at the worst sample

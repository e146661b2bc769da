"""Each operator against another library's version of it."""

import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.ndimage
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mmvdist import InputError
from mmvdist import operators as ops
from mmvdist.engine.storage.run_spec import describe

shapes = st.lists(st.integers(2, 7), min_size=1, max_size=3).map(tuple)
few = settings(max_examples=6)


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@few
@given(shapes)
def test_fourier_and_dct(shape):
    x, mask = normal(shape), normal(shape, 1) > 0
    centred = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x), norm="ortho"))
    np.testing.assert_allclose(ops.Fourier(mask) @ x, mask * centred, atol=1e-12)
    np.testing.assert_allclose(
        ops.DCT(mask) @ x, mask * scipy.fft.dctn(x, norm="ortho"), atol=1e-12
    )


@few
@given(
    shapes,
    st.integers(1, 4),
    st.sampled_from([("zero", "constant"), ("wrap", "wrap"), ("reflect", "reflect")]),
)
def test_convolution(shape, width, modes):
    x, kernel = normal(shape), normal([width] * len(shape), 1)
    found = ops.Convolution(kernel, shape, boundary=modes[0]) @ x
    np.testing.assert_allclose(found, scipy.ndimage.convolve(x, kernel, mode=modes[1]), atol=1e-12)


@few
@given(shapes, st.integers(1, 4))
def test_differences(shape, order):
    x, order = normal(shape), min(order, max(shape) - 1)
    expected = np.concatenate([np.diff(x, order, axis) for axis in range(x.ndim)], axis=None)
    np.testing.assert_allclose(ops.Difference(shape, order) @ x, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "name"), [((32,), "sym4"), ((16, 24), "db2"), ((4, 8, 4), "haar")]
)
def test_wavelet(shape, name):
    x = normal(shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", 2))
    np.testing.assert_allclose(ops.Wavelet(shape, name, 2) @ x, expected, atol=1e-10)


@few
@given(shapes)
def test_wavelet_is_orthogonal_at_any_size(shape):
    matrix = ops.Wavelet(shape).to_matrix()
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(len(matrix)), atol=1e-10)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csc_matrix, aslinearoperator])
def test_matrices_keep_double_precision(wrap):
    matrix, x = normal((4, 6)), normal(6, 1) + 1j * normal(6, 2)
    np.testing.assert_allclose(ops.as_operator(wrap(matrix)) @ x, matrix @ x, rtol=1e-13)


def test_algebra():
    a, b = normal((4, 5)), np.diff(np.eye(6), axis=0)
    product = a @ ops.Difference(6)
    found = ops.Stack([np.float64(2) * product, -ops.Identity(6) / 4]).H.to_matrix()
    np.testing.assert_allclose(found, np.vstack([2 * a @ b, -np.eye(6) / 4]).T, atol=1e-12)


def test_adjoint_error_tells_right_from_wrong():
    matrix = normal((30, 30)) + 1j * normal((30, 30), 1)
    unconjugated = LinearOperator((30, 30), matrix.dot, matrix.T.dot, dtype=complex)
    assert ops.adjoint_error(aslinearoperator(matrix)) < 1e-12
    assert ops.adjoint_error(unconjugated) > 0.3


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ops.Fourier([0.5, 1]), "only 0 and 1"),
        (lambda: ops.Difference(4, 4), "order from 1 to 3"),
        (lambda: ops.Identity((0, 2)), "positive whole"),
        (lambda: ops.Wavelet(8, "bior2.2"), "not an orthogonal"),
        (lambda: ops.Convolution([1, 2], (4, 4)), "same number of dimensions"),
        (lambda: ops.Function(jnp.sin, 4), "must be linear"),
        (lambda: ops.as_operator([[1, np.nan]]), "NaN"),
        (lambda: ops.as_operator(np.cumsum), "operators.Function"),
        (lambda: ops.as_operator(LinearOperator((2, 2), np.cumsum)), "rmatvec"),
        (lambda: ops.Difference(4) @ ops.Difference(4), "cannot be composed"),
        (lambda: ops.Difference(4) @ np.ones(5), r"shape \(4,\)"),
        (lambda: ops.Stack([ops.Identity(3), ops.Identity(4)]), "one shape"),
    ],
)
def test_bad_arguments_are_named(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_sparse_matrices_of_one_kind_share_their_compiled_code(compilations):
    rng, counts = np.random.default_rng(0), []
    for entries in (40, 41, 50):
        dense = np.zeros((12, 9))
        dense.flat[rng.choice(dense.size, entries, replace=False)] = rng.normal(size=entries)
        operator, x = ops.as_operator(scipy.sparse.csr_array(dense)), rng.normal(size=9)
        np.testing.assert_allclose(operator @ x, dense @ x)
        counts.append(len(compilations))
        # A store knows the matrix by its own entries, as earlier releases recorded them.
        assert describe(operator)["values"] == describe(dense[dense != 0])
    assert counts[0] == counts[-1]

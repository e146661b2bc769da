"""The banded Gaussian, against dense NumPy with matrices that SciPy or NumPy has built."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.linalg.banded import Banded, BandedGaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.layout import is_banded
from mmvdist.linalg.least_squares import Band, LeastSquares
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.algebra import Masked
from mmvdist.operators.base import Operator

SIZE = 150  # more than the widest band, so that a periodic boundary has to be folded
EYE = np.eye(SIZE)
MODES = {"zero": "constant", "wrap": "wrap", "reflect": "reflect"}


class Known(NamedTuple):
    operator: Operator
    matrix: np.ndarray


def normal(rng, shape, is_complex):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] if is_complex else rng.normal(size=shape)


def convolution(taps, boundary):
    matrix = ndimage.convolve1d(EYE, taps, axis=0, mode=MODES[boundary])
    return Known(ops.Convolution(taps, SIZE, boundary=boundary), matrix)


def differences(order, is_periodic=False):
    if is_periodic:
        taps = np.pad(np.poly(np.ones(order)), (0, order % 2))
        return convolution(taps, "wrap")
    return Known(ops.Difference(SIZE, order), np.diff(EYE, order, axis=0))


def with_gaps(rng, known):
    mask = rng.random(SIZE) < 0.8
    mask[(start := rng.integers(SIZE - 12)) : start + 12] = False
    return Known(Masked(known.operator, mask), mask[:, None] * known.matrix)


def gaussian_of(y, forwards, transform, variances, weights, noise_factor=1.0):
    group = Group.of(y, [each.operator for each in forwards], transform.operator, variances)
    assert is_banded(group)
    return BandedGaussian(Banded.laid_out(group), weights, noise_factor)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8 * np.max(np.abs(expected)))


def check_against_dense(rng, forwards, transform, is_complex=False, is_alike=False, own=False):
    """All that a `BandedGaussian` gives. With `own`, each vector has weights of its own."""
    count, rows, factor, parts = len(forwards), transform.matrix, 0.7, 1 + is_complex
    y = normal(rng, (count, SIZE), is_complex) * [f.matrix.any(1) for f in forwards]
    variances = np.full(count, 0.3) if is_alike else rng.uniform(0.1, 1, count)
    weights = 10 ** rng.uniform(-1, 2, (count if own else 1, len(rows)))
    gaussian = gaussian_of(
        y, forwards, transform, variances, weights if own else weights[0], factor
    )
    x, moments = gaussian.solve(0 * y)
    moments, x_variance = gaussian.with_variances(moments), gaussian.spread().exact_variance()

    expected = dict.fromkeys(["energy", "misfit", "variance", "fit", "log_determinant"], 0)
    for place, ((_, forward), variance) in enumerate(zip(forwards, variances, strict=True)):
        prior = rows.conj().T * weights[place if own else 0] @ rows
        covariance = np.linalg.inv(forward.conj().T @ forward / (factor * variance) + prior)
        mean = covariance @ forward.conj().T @ y[place] / (factor * variance)
        assert_close(x[place], mean)
        assert_close(x_variance[place], covariance.diagonal().real)
        expected["energy"] += abs(rows @ mean) ** 2
        expected["misfit"] += np.sum(abs(y[place] - forward @ mean) ** 2) / variance
        expected["variance"] += parts * (rows @ covariance @ rows.conj().T).diagonal().real
        expected["fit"] += parts * np.trace(forward @ covariance @ forward.conj().T).real / variance
        expected["log_determinant"] -= parts * np.linalg.slogdet(covariance)[1]
    for name, value in expected.items():
        assert_close(getattr(moments, name), value)


@pytest.mark.parametrize("is_periodic", [False, True], ids=["open", "periodic"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_of_records_with_gaps(order, is_periodic):
    rng = np.random.default_rng(order)
    forwards = [with_gaps(rng, Known(ops.Identity(SIZE), EYE)) for _ in range(2)]
    check_against_dense(rng, forwards, differences(order, is_periodic))


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_vectors_that_share_a_convolution(boundary, is_complex):
    rng = np.random.default_rng(0)
    forward = convolution(1 + normal(rng, (7,), is_complex), boundary)
    check_against_dense(rng, [forward] * 3, differences(1), is_complex, is_alike=True)


@given(st.integers(0, 1000), st.sampled_from(list(MODES)), st.integers(1, 3), st.data())
def test_any_mixture_of_these(seed, boundary, order, data):
    rng, count = np.random.default_rng(seed), data.draw(st.integers(1, 3))
    length = 1 + 2 * data.draw(st.integers(0, 6))
    is_periodic, has_gaps, is_shared, is_complex, own = (data.draw(st.booleans()) for _ in range(5))
    forwards = [convolution(rng.uniform(0.1, 1, length), boundary) for _ in range(count)]
    forwards = [with_gaps(rng, each) if has_gaps else each for each in forwards]
    forwards = forwards[:1] * count if is_shared else forwards
    check_against_dense(rng, forwards, differences(order, is_periodic), is_complex, is_shared, own)


def test_gaps_in_a_record_that_is_folded():
    """Their rotations leave rounding errors in rows of T that are still empty."""
    rng = np.random.default_rng(0)
    forward = with_gaps(rng, convolution(rng.uniform(0.1, 1, 5), "zero"))
    check_against_dense(rng, [forward], differences(1, is_periodic=True))


def test_operators_that_are_made_of_others():
    rng = np.random.default_rng(0)
    blur = convolution([0.2, 0.5, 0.3], "zero")
    band = scipy.sparse.diags_array([1.0, 0.4], offsets=[0, 2], shape=(SIZE, SIZE))
    forward = Known(
        2 * ops.as_operator(band) @ blur.operator,
        2 * band @ blur.matrix,
    )
    stack = ops.Stack([ops.Difference(SIZE, 2), ops.Identity(SIZE)])
    check_against_dense(rng, [forward], Known(stack, np.vstack([differences(2).matrix, EYE])))


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_second_moments_across_stacked_vectors(is_complex):
    rng, (transform, rows) = np.random.default_rng(0), differences(2)
    forwards = [with_gaps(rng, convolution([0.2, 0.5, 0.3], "reflect")) for _ in range(3)]
    forward = scipy.linalg.block_diag(*(each.matrix for each in forwards))
    root, y = normal(rng, (3, 3), is_complex), normal(rng, (3 * SIZE,), is_complex) * forward.any(1)
    weights, factors = rng.uniform(0.1, 10, (2, len(rows)))
    mixed = Mixed(SideBySide([transform] * 3), root, transform.out_shape)
    stacked = SideBySide([each.operator for each in forwards])
    group = Banded.laid_out(Group.of(y[None], stacked, mixed, 1.0, stacked=True))
    gaussian = BandedGaussian(group, weights, 1.0)
    x, _ = gaussian.solve(group.back)

    rows = np.kron(root, rows)
    covariance = np.linalg.inv(forward.T @ forward + rows.conj().T * np.tile(weights, 3) @ rows)
    mean = covariance @ forward.T @ y
    second = rows @ (np.outer(mean, mean.conj()) + (1 + is_complex) * covariance) @ rows.conj().T
    expected = np.einsum("akbk,k->ab", second.reshape(3, -1, 3, len(weights)), factors)
    assert_close(x.ravel(), mean)
    assert_close(gaussian.second_moments(x, factors), expected)


def test_a_linear_term_in_the_prior():
    rng, transform = np.random.default_rng(0), differences(1)
    y, (weights, linear) = rng.normal(size=(1, SIZE)), rng.uniform(0.5, 2, (2, SIZE - 1))
    gaussian = gaussian_of(y, [Known(ops.Identity(SIZE), EYE)], transform, 0.5, weights, 3.0)
    x, moments = gaussian.solve(0 * y, linear)
    rows = transform.matrix
    mean = np.linalg.solve(EYE / 1.5 + rows.T * weights @ rows, y[0] / 1.5 + rows.T @ linear)
    assert_close(x[0], mean)
    assert_close(moments.energy, (rows @ mean) ** 2)
    assert_close(moments.misfit, np.sum((y - mean) ** 2) / 0.5 - 2 * 3.0 * linear @ rows @ mean)


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_draws_are_white_under_the_precision(is_complex):
    rng, transform = np.random.default_rng(0), differences(2, is_periodic=True)
    forward, weights = with_gaps(rng, convolution([0.3, 0.7, 0.1], "wrap")), rng.uniform(1, 9, SIZE)
    y = normal(rng, (2, SIZE), is_complex)
    gaussian = gaussian_of(y, [forward] * 2, transform, 0.2, weights)
    precision = forward.matrix.T @ forward.matrix / 0.2
    precision += transform.matrix.T * weights @ transform.matrix
    white = np.stack([gaussian.deviation(n) for n in range(1500)]) @ np.linalg.cholesky(precision)
    numbers = np.hstack([white[:, 0].real, (white[:, 0].imag if is_complex else white[:, 1])])
    np.testing.assert_allclose(numbers.T @ numbers / 1500, np.eye(2 * SIZE), atol=0.13)
    assert np.mean(numbers**2) == pytest.approx(1, abs=0.01)


def test_weights_that_would_ruin_the_normal_equations():
    """Third differences that are held to zero leave the parabola that fits best."""
    size, rng = 3000, np.random.default_rng(0)
    y, basis = rng.normal(size=(1, size)), np.linalg.qr(np.vander(np.linspace(-1, 1, size), 3))[0]
    group = Banded.laid_out(Group.of(y, ops.Identity(size), ops.Difference(size, 3), 1.0))
    gaussian = BandedGaussian(group, np.full(size - 3, 1e26), 1.0)
    x, moments = gaussian.solve(0 * y)
    np.testing.assert_allclose(x, y @ basis @ basis.T, atol=1e-6)
    np.testing.assert_allclose(gaussian.spread().exact_variance()[0], (basis**2).sum(1), rtol=1e-4)
    assert gaussian.with_variances(moments).used(1.0) == pytest.approx(3, rel=1e-4)


def test_a_tiny_residual_share_keeps_its_digits():
    """Two rows on one unknown, whose leverages are their shares of the squared scales."""
    system = LeastSquares(
        Band.of(scipy.sparse.csr_array(np.ones((2, 1))), np.arange(1)), np.array([1.0, 1e10])
    )
    tiny = 1e-20
    np.testing.assert_allclose(system.leverages, [tiny, 1], rtol=1e-12)
    np.testing.assert_allclose(system.residual_shares, [1, tiny], rtol=1e-12)


@pytest.mark.parametrize(
    ("forward", "transform", "real"),
    [
        (ops.as_operator(np.ones((SIZE, SIZE))), ops.Difference(SIZE), False),
        (ops.Convolution(np.ones(99), SIZE), ops.Difference(SIZE), False),
        (ops.Identity((80, 80)), ops.Difference((80, 80)), False),
        (ops.Convolution([1j, 1, 0], SIZE), ops.Difference(SIZE), True),
    ],
    ids=["dense", "long kernel", "image", "real x from complex data"],
)
def test_what_is_not_banded(forward, transform, real):
    y = np.ones((1, *forward.out_shape))
    assert not is_banded(Group.of(y, forward, transform, 1.0, real=real))


def test_the_tails_of_a_gaussian_kernel_do_not_underflow():
    taps = np.exp(-0.5 * np.arange(-20, 21) ** 2.0)
    blur = convolution(taps / taps.sum(), "zero")
    truth = np.repeat([0.0, 2, -1], SIZE // 3)
    y = blur.matrix @ truth + 0.01 * np.random.default_rng(0).normal(size=(2, SIZE))
    result = mmv.solve(mmv.Problem(y, blur.operator, ops.Difference(SIZE)))
    assert abs(result["x"].values - truth).max() < 0.02

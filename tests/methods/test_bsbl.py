"""BSBL and EBSBL, against the paper's formulas written out densely."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist import operators as ops

SIZE = 96
FORWARD = np.random.default_rng(0).normal(size=(40, SIZE)) / 40**0.5


def correlation(r, size):
    return scipy.linalg.toeplitz(r ** np.arange(size))


def signal(starts, size=6, r=0.9, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros(SIZE, type(r))
    for start in starts:
        x[start : start + size] = np.linalg.cholesky(correlation(r, size)) @ rng.normal(size=size)
    return x


def noisy(y, sigma=0.02):
    return y + sigma * np.random.default_rng(1).normal(size=y.shape)


def nmse(x, truth):
    return float(np.sum(abs(np.asarray(x) - truth) ** 2) / np.sum(abs(truth) ** 2))


def posterior(forward, y, noise, prior):
    data = noise * np.eye(len(y)) + forward @ prior @ forward.conj().T
    gain = prior @ forward.conj().T @ np.linalg.inv(data)
    return gain @ y, prior - gain @ forward @ prior, data


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.sampled_from(["bo", "em"]))
def test_rounds_are_the_papers(sizes, rule):
    sizes = [*sizes, SIZE - sum(sizes)]
    y, spans = noisy(FORWARD @ signal([0, 30])), np.split(np.arange(SIZE), np.cumsum(sizes)[:-1])
    gamma, r = np.full(len(sizes), y @ y / np.sum(FORWARD**2)), 0.0
    for _ in range(2):
        matrices = [correlation(r, size) for size in sizes]
        prior = scipy.linalg.block_diag(*map(np.multiply, gamma, matrices))
        mean, covariance, data = posterior(FORWARD, y, 1e-3, prior)
        m0 = m1 = 0
        for i, (span, matrix) in enumerate(zip(spans, matrices, strict=True)):
            moment = (covariance + np.outer(mean, mean))[np.ix_(span, span)]
            if len(span) > 1:
                m0 += np.diag(moment).mean() / gamma[i]
                m1 += np.diag(moment, 1).mean() / gamma[i]
            z = np.trace(FORWARD[:, span].T @ np.linalg.solve(data, FORWARD[:, span]) @ matrix)
            bound = np.sqrt(mean[span] @ np.linalg.solve(matrix, mean[span]) / z)
            em = np.trace(np.linalg.solve(matrix, moment)) / len(span)
            gamma[i] = bound if rule == "bo" else em
        r = m1 / m0
    with pytest.warns(mmv.ConvergenceWarning):
        method = mmv.BSBL(sizes, rule, prune=0)
        result = mmv.solve(mmv.Problem(y, FORWARD, None, 1e-3), method, max_rounds=2)
    np.testing.assert_allclose(result["gamma"], gamma, rtol=1e-6)
    np.testing.assert_allclose(result["ar_coefficient"], r, rtol=1e-6)
    np.testing.assert_allclose(result["x"][0], mean, atol=1e-9)


@pytest.mark.parametrize("method", [mmv.BSBL(6), mmv.EBSBL(6)], ids=["BSBL", "EBSBL"])
@pytest.mark.parametrize("case", ["own operators", "complex", "real from complex", "tall"])
def test_mean_and_std_are_the_gaussians(method, case):
    rng, transform = np.random.default_rng(2), ops.Wavelet(SIZE, "haar", 1)
    forwards = rng.normal(size=(2, 120 if case == "tall" else 40, SIZE))
    if "complex" in case:
        forwards = forwards + 1j * rng.normal(size=forwards.shape)
    x = transform.H @ signal([12, 60], r=0.8j if case == "complex" else 0.8)
    y, noise = noisy(forwards @ x, 0.1), [0.01, 0.03]
    problem = mmv.Problem(y, forwards, transform, noise, real=case == "real from complex")
    result, matrix = mmv.solve(problem, method, std=True, tolerance=1e-7), transform.to_matrix()
    block = correlation(result["ar_coefficient"].item(), 6)
    prior, stride = np.zeros((SIZE, SIZE), block.dtype), 6 if isinstance(method, mmv.BSBL) else 1
    for i, gamma in enumerate(result["gamma"].values):
        prior[i * stride : i * stride + 6, i * stride : i * stride + 6] += gamma * block
    np.testing.assert_allclose(result["theta"], prior.diagonal().real)
    if case == "real from complex":
        forwards, y = np.hstack([forwards.real, forwards.imag]), np.hstack([y.real, y.imag])
    for i in range(2):
        mean, covariance, _ = posterior(forwards[i], y[i], noise[i], matrix.T @ prior @ matrix)
        np.testing.assert_allclose(result["x"][i], mean, atol=1e-5)
        np.testing.assert_allclose(result["std"][i], abs(covariance.diagonal()) ** 0.5, atol=1e-5)
    assert nmse(result["x"][0], x) < 0.00117


@pytest.mark.parametrize("rule", ["bo", "em", "l1"])
@pytest.mark.parametrize("noise_variance", [1e-30, None])
def test_clean_data_are_recovered_exactly(rule, noise_variance):
    x = signal([0, 18, 48, 78])
    result = mmv.solve(mmv.Problem(FORWARD @ x, FORWARD, None, noise_variance), mmv.BSBL(6, rule))
    assert nmse(result["x"][0], x) < 1e-5
    assert 0.6 < result["ar_coefficient"] <= 0.99


@pytest.mark.parametrize("rule", ["bo", "em", "l1"])
def test_unknown_blocks_and_noise(rule):
    errors = []
    for x in (signal([3, 40, 71], 5, seed=seed) for seed in range(4)):
        problem = mmv.Problem(noisy(FORWARD @ x, 0.05), FORWARD)
        methods = mmv.EBSBL(4, rule), mmv.BSBL(1)
        errors.append([nmse(mmv.solve(problem, method)["x"][0], x) for method in methods])
    expanded, plain = np.mean(errors, 0)
    assert expanded < 0.231 * plain


def test_pruning_leaves_the_true_blocks_and_can_be_turned_off():
    problem = mmv.Problem(noisy(FORWARD @ signal([12, 60])), FORWARD)
    result = mmv.solve(problem, mmv.BSBL(6))
    assert list(np.flatnonzero(result["gamma"])) == [2, 10]
    assert result.attrs["noise_variance"] == pytest.approx(0.02**2, rel=0.5)
    kept = mmv.solve(problem, mmv.BSBL(6, correlation=False, prune=0))
    assert kept["gamma"].min() > 0
    assert kept["ar_coefficient"] == 0


def test_noise_alone_gives_no_signal():
    y = noisy(np.zeros(40))
    assert abs(mmv.solve(mmv.Problem(y, FORWARD, None, 1.0), mmv.BSBL(6))["x"]).max() < 1e-6


def test_a_batch_compiles_once(compilations):
    y = xr.DataArray([[FORWARD @ signal([6 * i])] for i in range(4)], dims=("epoch", "vector", "t"))
    mmv.solve(mmv.Problem(y[:1], FORWARD, None, 1e-8), mmv.BSBL(6))
    compilations.clear()
    result = mmv.solve(mmv.Problem(y, FORWARD, None, 1e-8), mmv.BSBL(6))
    assert not compilations
    assert list(result["gamma"].argmax("block")) == [0, 1, 2, 3]


def test_eeg_epochs(shared):
    epochs = scipy.io.loadmat(shared / "data" / "eeg_epochs.mat")["EEGdata_ch1"][0].T.astype(float)
    sensing = scipy.io.loadmat(shared / "data" / "eeg_sensing_matrix.mat")["Phi"].astype(float)
    y = xr.DataArray((epochs @ sensing.T)[:, None], dims=("epoch", "vector", "sample"))
    problem = mmv.Problem(y, sensing, ops.DCT(np.ones(384)), 1e-8)
    x = mmv.solve(problem, mmv.BSBL(24), tolerance=3e-3)["x"].values[:, 0]
    assert np.mean(list(map(nmse, x, epochs))) <= 0.086


def solve(method, transform=None, **options):
    return mmv.solve(mmv.Problem(np.ones((2, 40)), FORWARD, transform, **options), method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmv.BSBL(0), "positive whole"),
        (lambda: mmv.BSBL([4, 2.5]), "positive whole"),
        (lambda: mmv.BSBL(4, "mackay"), "rule is one of"),
        (lambda: mmv.BSBL(4, correlation=0.9), "True"),
        (lambda: mmv.BSBL(4, prune=True), "fraction"),
        (lambda: mmv.EBSBL([4, 4]), "block_size"),
        (lambda: solve(mmv.BSBL(7)), r"\[7\] \* 13 \+ \[5\]"),
        (lambda: solve(mmv.BSBL([40, 40])), "add up to 80 and the signal has 96"),
        (lambda: solve(mmv.EBSBL(97)), "smaller"),
        (lambda: solve(mmv.BSBL(5), ops.Difference(SIZE)), "orthonormal"),
        (lambda: solve(mmv.BSBL(6), np.tri(SIZE)), "orthonormal"),
        (lambda: solve(mmv.BSBL(6), ops.Fourier(np.ones(SIZE))), "real if x is"),
        (lambda: mmv.solve(mmv.Problem(np.ones(8000)), mmv.BSBL(8)), "shorter epochs"),
    ],
)
def test_refuses(call, message):
    with pytest.raises(mmv.InputError, match=message):
        call()

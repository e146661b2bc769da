"""Banded problems that are too long for the dense solver: every method is exact on them."""

import numpy as np
import pytest
from scipy import ndimage

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.arrays import DENSE_LIMIT

SIZE, NOISE, TAPS = DENSE_LIMIT + 76, 0.01, [0.1, 0.3, 0.4, 0.15, 0.05]
BLUR = ndimage.convolve1d(np.eye(SIZE), TAPS, axis=0, mode="reflect")
ROWS = np.diff(np.eye(SIZE), axis=0)

rng = np.random.default_rng(0)
TRUTH = 1000 + np.repeat(rng.normal(size=(2, 11)), SIZE // 11, axis=1)
Y = TRUTH @ BLUR.T + NOISE**0.5 * rng.normal(size=TRUTH.shape)
Y[0, 130:170] = Y[1, 610:690] = np.nan

pytestmark = pytest.mark.filterwarnings("ignore:the result is not reliable")


class Focuss(mmv.Method):
    def global_step(self, info, shared, statistics):
        theta = statistics.energy / info.components + 1e-6
        return shared._replace(theta=theta), mmv.protocol.Round(statistics.change)


METHODS = {
    "IAS": mmv.IAS(),
    "IAS, separate": mmv.IAS(sharing="separate"),
    "GSBL": mmv.GSBL(),
    "Evidence": mmv.Evidence(select=False),
    "Variational": mmv.Variational(),
    "a user's": Focuss(),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def problem(y=Y):
    blur = ops.Convolution(TAPS, SIZE, boundary="reflect")
    return mmv.Problem(y, blur, ops.Difference(SIZE), NOISE, skipna=True)


def after(rounds, method, posed=None, **options):
    with pytest.warns(mmv.ConvergenceWarning):
        return mmv.solve(posed or problem(), method, tolerance=1e-30, max_rounds=rounds, **options)


def posteriors(theta):
    """Each vector's mean and covariance."""
    for y, own in zip(Y, np.broadcast_to(theta, (2, SIZE - 1)), strict=True):
        forward = BLUR[~np.isnan(y)]
        covariance = np.linalg.inv(forward.T @ forward / NOISE + ROWS.T / own @ ROWS)
        yield 1000 + covariance @ forward.T @ (y[~np.isnan(y)] - 1000) / NOISE, covariance


@each_method
def test_x_and_std_are_those_of_a_dense_solve(method):
    before, result = after(4, method, std=True), after(5, method)
    theta = before["theta"].values ** (-1 if isinstance(method, mmv.GSBL) else 1)
    for vector, (mean, covariance) in enumerate(posteriors(theta)):
        np.testing.assert_allclose(result["x"][vector], mean, rtol=0, atol=1e-7)
        np.testing.assert_allclose(before["std"][vector], covariance.diagonal() ** 0.5, 1e-6)


@pytest.mark.parametrize(
    "method", [mmv.Evidence(select=False), mmv.Variational(mmv.Laplace(30))], ids=["EM", "Laplace"]
)
def test_theta_comes_from_exact_variances(method):
    is_em = isinstance(method, mmv.Evidence)
    result = after(4, method) if is_em else mmv.solve(problem(), method, tolerance=1e-7)
    second = sum(
        (ROWS @ mean) ** 2 + np.sum(ROWS @ covariance * ROWS, 1)
        for mean, covariance in posteriors(result["theta"].values)
    )
    if is_em:
        np.testing.assert_allclose(after(5, method)["theta"], second / 2, 1e-6)
    else:
        np.testing.assert_allclose(result["theta"], second**0.5 / 30, 1e-4)
        assert result.attrs["variances"] == "exact"


@pytest.mark.parametrize("method", [mmv.IAS(), mmv.Variational()], ids=["IAS", "Variational"])
def test_both_executors_agree(method, client):
    here, there = (after(5, method, std=True, client=each) for each in (None, client))
    for name in ("x", "std", "x_draws"):
        np.testing.assert_allclose(there[name], here[name], 1e-9)


@each_method
def test_no_matrix_of_the_whole_length_is_formed(method):
    """One would take 80 GB."""
    size = 100_000
    y = np.repeat([[0, 1]], size // 2, 1) + 0.1 * np.random.default_rng(0).normal(size=size)
    long = mmv.Problem(y, None, ops.Difference(size), NOISE)
    result = after(3, method, long, std=True)
    assert abs(result["x"] - np.repeat([[0, 1]], size // 2, 1)).mean() < 0.08
    assert 0 < result["std"].min() <= result["std"].max() < 0.1


def test_sequential_sharing_passes_over_empty_vectors():
    method, empty = mmv.IAS(sharing="sequential"), np.full(SIZE, np.nan)
    found = mmv.solve(problem(np.stack([empty, Y[0], empty, Y[1]])), method)["x"].values
    assert np.isnan(found[::2]).all()
    np.testing.assert_allclose(found[1::2], mmv.solve(problem(), method)["x"], 1e-9)

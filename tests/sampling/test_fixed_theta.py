import numpy as np
import pytest
from scipy import stats

import mmvdist as mmv


@pytest.mark.parametrize(
    "method", [mmv.IAS(-1, 1, 1e-4), mmv.GSBL(1, 1e3), mmv.IAS(1, 2, 1e-2, sharing="separate")]
)
def test_draws_and_intervals_are_those_of_the_gaussian_at_the_map(steps, method):
    y, blur, _, noise = steps
    problem, rows = mmv.Problem(*steps), np.diff(np.eye(40), axis=0)
    result = mmv.solve(problem, method, std=True)
    theta = np.broadcast_to(result["theta"], (4, 39))[1]
    weights = theta if isinstance(method, mmv.GSBL) else 1 / theta
    precision = blur.T @ blur / noise + rows.T @ (weights[:, None] * rows)
    mean = np.linalg.solve(precision, blur.T @ y[1] / noise)

    x = mmv.sampling.at_map(problem, method, draws=800)["posterior"]["x"].values[0, :, 1]
    white = (x - mean) @ np.linalg.cholesky(precision)
    assert abs(white.T @ white / 800 - np.eye(40)).max() < 0.2
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3

    ends = mmv.sampling.interval(result, 0.999).isel(vector=1)
    expected = stats.norm.interval(0.999, mean, np.sqrt(np.diag(np.linalg.inv(precision))))
    np.testing.assert_allclose([ends["lower"], ends["upper"]], expected, atol=1e-4)


def test_large_problems_are_drawn_matrix_free(large):
    (y, problem), method = large, mmv.IAS(1, 3, 0.1)
    theta = mmv.solve(problem, method)["theta"].values
    x = mmv.sampling.at_map(problem, method, draws=20)["posterior"]["x"].values
    variance = 1 / (1 / theta + 1 / 0.04)
    assert stats.kstest(((x - variance * y / 0.04) / variance**0.5).ravel(), "norm").pvalue > 1e-3


def test_what_has_no_interval_is_refused(steps):
    problem = mmv.Problem(*steps)
    result = mmv.solve(problem, mmv.IAS(-1, 1, 1e-4))
    with pytest.raises(mmv.InputError, match="std=True"):
        mmv.sampling.interval(result)
    with pytest.raises(mmv.InputError, match="between 0 and 1"):
        mmv.sampling.interval(result, 90)
    with pytest.raises(mmv.InputError, match="IAS"):
        mmv.sampling.at_map(problem, mmv.Evidence())

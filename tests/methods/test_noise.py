"""An unknown noise level, where there are fewer measurements than unknowns."""

import numpy as np
import pytest

import mmvdist as mmv

NOISE = 0.02**2


@pytest.mark.parametrize("method", [mmv.IAS(), mmv.Evidence()], ids=["IAS", "Evidence"])
@pytest.mark.parametrize(("rows", "columns", "nonzeros"), [(50, 100, 12), (300, 1100, 35)])
def test_it_does_not_collapse(method, rows, columns, nonzeros):
    rng = np.random.default_rng(0)
    forward = rng.normal(size=(rows, columns)) / rows**0.5
    support = rng.permutation(columns) < nonzeros
    truth = rng.normal(size=(4, columns)) * support
    y = truth @ forward.T + NOISE**0.5 * rng.normal(size=(4, rows))
    result = mmv.solve(mmv.Problem(y.astype("f4"), forward), method)
    oracle = np.linalg.lstsq(forward[:, support], y.T)[0].T - truth[:, support]
    assert 0.3 < result.attrs["noise_variance"] / NOISE < 1.5
    assert np.linalg.norm(result["x"] - truth) < 1.03 * np.linalg.norm(oracle)

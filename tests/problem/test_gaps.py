import dask.array
import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops

rng = np.random.default_rng(0)
TRUTH = np.repeat(rng.random((4, 5)), 8, axis=1)
Y = TRUTH + 0.05 * rng.normal(size=TRUTH.shape)
GAPS = rng.random(Y.shape) < 0.1
WITH_NAN = np.where(GAPS, np.nan, Y)
MASKED = np.ma.masked_equal(np.where(GAPS, -999, Y), -999)


def solve(y, forward=None, **options):
    return mmv.solve(mmv.Problem(y, forward, ops.Difference(40), **options))["x"].values


@pytest.fixture(scope="module")
def expected():
    """From just the measured entries, each vector under its own rows of the identity."""
    kept = [y[~gaps] for y, gaps in zip(Y, GAPS, strict=True)]
    return solve(kept, [np.eye(40)[~gaps] for gaps in GAPS])


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (WITH_NAN, {"skipna": True}),
        (MASKED, {}),
        (list(MASKED), {}),
        (dask.array.from_array(MASKED, asarray=False), {}),
        (xr.DataArray(WITH_NAN, dims=("vector", "time")).chunk(), {"skipna": True}),
    ],
    ids=["NaN", "masked", "masked list", "masked and lazy", "labelled"],
)
def test_gaps_are_not_measured(y, options, expected):
    np.testing.assert_allclose(solve(y, **options), expected, atol=1e-4)
    assert np.std(expected - TRUTH) < 0.021


def test_correlated_noise_keeps_the_covariance_of_what_was_measured():
    covariance = 0.05**2 * 0.3 ** abs(np.subtract.outer(range(40), range(40)))
    kept = np.arange(40) % 9 != 4
    found = solve(np.where(kept, Y, np.nan), noise_covariance=covariance, skipna=True)
    own = covariance[np.ix_(kept, kept)]
    expected = solve(Y[:, kept], np.eye(40)[kept], noise_covariance=own)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_vector_that_is_all_gap_is_refused_by_number():
    with pytest.raises(mmv.InputError, match="with its gaps, vector 2"):
        solve(np.where(np.arange(4)[:, None] == 2, np.nan, Y), skipna=True)


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_sample_takes_gaps_and_an_offset_through_the_accessor():
    y = xr.DataArray(WITH_NAN + 1013, dims=("station", "time"))
    options = {"transform": ops.Difference(40), "vector_dim": "station", "skipna": True}
    tree = y.mmv.sample(**options, chains=1, draws=200)
    assert np.std(tree["summary"]["x_mean"].values - 1013 - TRUTH) < 0.05
    assert tree["log_likelihood"].sizes["observation"] == np.sum(~GAPS)

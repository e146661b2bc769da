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


@pytest.mark.parametrize("empty", [[0], [2], [1, 3]], ids=str)
def test_an_empty_vector_comes_back_as_nan_and_harms_no_other(empty):
    y = Y.copy()
    y[empty] = np.nan
    x, without = solve(y, skipna=True), solve(np.delete(Y, empty, 0))
    assert np.isnan(x[empty]).all()
    np.testing.assert_allclose(np.delete(x, empty, 0), without, atol=1e-6)


def test_a_worker_may_hold_only_empty_vectors(client):
    y = np.where(np.arange(4)[:, None] < 2, np.nan, Y)
    problem = mmv.Problem(y, transform=ops.Difference(40), skipna=True)
    spread, alone = mmv.solve(problem, client=client), mmv.solve(problem)
    assert np.isfinite(alone["x"][2:]).all()
    np.testing.assert_allclose(spread["x"], alone["x"], atol=1e-6)


@pytest.mark.parametrize("is_stored", [False, True])
def test_an_empty_problem_leaves_nan_in_its_batch(is_stored, tmp_path):
    y = xr.DataArray([np.nan * Y, Y], dims=("place", "vector", "time"))
    store = tmp_path / "out.zarr" if is_stored else None
    result = y.mmv.solve(transform=ops.Difference(40), skipna=True, store=store)
    assert result["x"][0].isnull().all() and result.attrs["noise_model"] == "white"
    np.testing.assert_allclose(result["x"][1], solve(Y), atol=1e-6)


@pytest.mark.parametrize("shape", [(4, 40), (2, 4, 40)])
def test_data_that_are_all_nan_are_refused(shape, tmp_path):
    y = xr.DataArray(np.full(shape, np.nan), dims=("place", "vector", "time")[-len(shape) :])
    with pytest.raises(mmv.InputError, match="only NaN"):
        y.mmv.solve(transform=ops.Difference(40), skipna=True, store=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_a_sampler_names_the_empty_vector():
    y = np.where(np.arange(4)[:, None] == 2, np.nan, Y)
    with pytest.raises(mmv.InputError, match="vector 2 of y has too few numbers"):
        mmv.sample(mmv.Problem(y, transform=ops.Difference(40), skipna=True), chains=1, draws=10)


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_sample_takes_gaps_and_an_offset_through_the_accessor():
    y = xr.DataArray(WITH_NAN + 1013, dims=("station", "time"))
    options = {"transform": ops.Difference(40), "vector_dim": "station", "skipna": True}
    tree = y.mmv.sample(**options, chains=1, draws=200)
    assert np.std(tree["summary"]["x_mean"].values - 1013 - TRUTH) < 0.05
    assert tree["log_likelihood"].sizes["observation"] == np.sum(~GAPS)

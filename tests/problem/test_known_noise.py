"""A variance for each measurement, and covariances that are singular."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.noise.whitening import left_inverse_root, restricted

DIFFERENCE = ops.Difference(40)
rng = np.random.default_rng(0)
TRUTH = np.repeat(rng.random((4, 5)), 8, axis=1)
VARIANCES = 0.05**2 * np.exp(2 * rng.normal(size=TRUTH.shape))
Y = TRUTH + VARIANCES**0.5 * rng.normal(size=TRUTH.shape)
COORDS = {"station": list("abcd"), "time": pd.date_range("2001", periods=40)}


def solve(y, variances, method=None, **options):
    return mmv.solve(mmv.Problem(y, None, DIFFERENCE, variances, **options), method, std=True)


def assert_posterior(result, y, variances):
    """That x and its std are those of weighted least squares, under the θ of the result."""
    rows = np.diff(np.eye(40), axis=0)
    prior = rows.T @ (rows / result["theta"].values[:, None])
    weights = np.where(np.isnan(y), 0, 1 / variances)
    covariances = np.linalg.inv(prior + weights[:, None] * np.eye(40))
    means = np.einsum("lij,lj->li", covariances, weights * np.nan_to_num(y))
    np.testing.assert_allclose(result["x"], means, atol=1e-3)
    np.testing.assert_allclose(result["std"] ** 2, np.diagonal(covariances, 0, 1, 2), rtol=0.01)


@pytest.mark.parametrize("variances", [VARIANCES, VARIANCES.max(0)], ids=["each", "by time"])
def test_a_variance_for_each_measurement_weighs_it(variances):
    result = solve(Y, variances, mmv.IAS(vartheta=1e-4))
    variances = np.broadcast_to(variances, Y.shape)
    assert_posterior(result, Y, variances)
    np.testing.assert_allclose(result["noise_variance"], 1 / np.mean(1 / variances, 1))


def test_a_gap_needs_no_variance():
    gaps = np.random.default_rng(1).random(Y.shape) < 0.1
    y, variances = np.where(gaps, np.nan, [Y, VARIANCES])
    assert_posterior(solve(y, variances, mmv.IAS(), skipna=True), y, variances)


def test_labelled_variances_are_matched_by_their_labels_and_may_be_lazy():
    y, variances = xr.DataArray(Y, COORDS), xr.DataArray(VARIANCES, COORDS)
    expected = solve(Y, VARIANCES)["x"].values
    shuffled = variances[::-1, ::-1].T.chunk()
    np.testing.assert_allclose(solve(y, shuffled, vector_dim="station")["x"], expected)
    np.testing.assert_allclose(solve(y.to_pandas(), variances.to_pandas()[::-1])["x"], expected)
    levels = variances.to_pandas().max(axis=1)
    found = solve(y, levels[::-1], vector_dim="station")["noise_variance"]
    np.testing.assert_allclose(found, levels)


def test_vectors_of_different_lengths_and_an_empty_one():
    y, forwards = [Y[0], np.nan * Y[1], Y[2, :30]], [np.eye(40), np.eye(40), np.eye(30, 40)]
    variances = [VARIANCES[0], VARIANCES[1], VARIANCES[2, :30]]
    found = mmv.solve(
        mmv.Problem(y, forwards, DIFFERENCE, variances, skipna=True), mmv.IAS(), std=True
    )
    padded = np.stack([Y[0], np.where(np.arange(40) < 30, Y[2], np.nan)])
    assert_posterior(found.isel(vector=[0, 2]), padded, VARIANCES[[0, 2]])


def test_a_resumed_run_notices_other_variances(tmp_path):
    mmv.solve(mmv.Problem(Y, None, DIFFERENCE, VARIANCES), store=tmp_path / "out")
    other = mmv.Problem(Y, None, DIFFERENCE, 2 * VARIANCES)
    with pytest.raises(mmv.InputError, match="a change in the noise variance"):
        mmv.solve(other, store=tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        (np.ones((4, 39)), "one for each measurement"),
        (np.where(Y > 0.9, np.nan, VARIANCES), "positive and finite wherever y was measured"),
        (VARIANCES * (Y < 0.9), "positive and finite"),
    ],
)
def test_unusable_variances_are_refused(variances, message):
    with pytest.raises(mmv.InputError, match=message):
        solve(Y, variances)


def average_reference(size):
    """The projection that subtracts the mean, and an orthonormal basis of what it leaves."""
    projection = np.eye(size) - 1 / size
    return projection, np.linalg.eigh(projection)[1][:, 1:]


LEAD_FIELD = rng.normal(size=(21, 50)) + 3
SOURCES = rng.normal(size=(5, 50)) * (np.arange(50) % 20 == 0)
POTENTIALS = SOURCES @ LEAD_FIELD.T + 0.1 * rng.normal(size=(5, 21))


@pytest.mark.parametrize("saved", [np.float64, np.float32, lambda matrix: matrix.round(8)])
def test_an_average_reference_within_the_vectors(saved):
    projection, basis = average_reference(21)
    covariance = saved(0.01 * projection)
    found = mmv.solve(mmv.Problem(POTENTIALS @ projection, LEAD_FIELD, noise_covariance=covariance))
    expected = mmv.solve(mmv.Problem(POTENTIALS @ basis, basis.T @ LEAD_FIELD, None, 0.01))
    np.testing.assert_allclose(found["x"], expected["x"], atol=1e-4)


@pytest.mark.parametrize("method", [mmv.Evidence(), mmv.IAS()], ids=["Evidence", "IAS"])
def test_an_average_reference_across_the_vectors(method):
    projection, basis = average_reference(4)
    y = TRUTH + 0.05 * np.random.default_rng(2).normal(size=TRUTH.shape)
    found = solve(projection @ y, 0.05**2, method, vector_covariance=projection)
    expected = solve(basis.T @ y, 0.05**2, method)
    np.testing.assert_allclose(found["x"], basis @ expected["x"].values, atol=1e-4)
    np.testing.assert_allclose(found["std"] ** 2, basis**2 @ expected["std"].values ** 2, rtol=1e-2)


def test_data_with_another_reference_are_refused():
    with pytest.raises(mmv.InputError, match="same reference"):
        mmv.solve(mmv.Problem(POTENTIALS, LEAD_FIELD, noise_covariance=average_reference(21)[0]))
    with pytest.raises(mmv.InputError, match="same reference"):
        solve(Y, None, vector_covariance=average_reference(4)[0])


@given(st.integers(0, 2**32), st.integers(3, 12), st.integers(0, 2), st.booleans())
def test_a_whitener_whitens_at_any_rank_and_with_a_gap(seed, size, silent, is_complex):
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(size, size, 2)) @ [1, 1j if is_complex else 0]
    root = np.linalg.qr(parts)[0][:, silent:] * 10 ** rng.uniform(-2, 2, (size, 1))
    covariance = root @ root.conj().T
    whitener = left_inverse_root(covariance, "C")
    with_gap = restricted(whitener, np.arange(size) > 0)
    assert not with_gap[:, 0].any()
    for each, rank in ((whitener, size - silent), (with_gap, size - silent - 1)):
        np.testing.assert_allclose(each @ covariance @ each.conj().T, np.eye(rank), atol=1e-6)

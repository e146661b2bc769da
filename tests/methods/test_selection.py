"""The default on sparse problems with the noise unknown, beside what knows the answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist import operators as ops


def error(x, truth):
    return np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth)


def measured(rng, forward, x, decibels):
    """The problem, and the variance of one real component of its noise."""
    clean = x @ forward.T
    parts = [1, 1j][: 1 + np.iscomplexobj(clean)]
    noise = np.mean(abs(clean) ** 2) / len(parts) / 10 ** (decibels / 10)
    y = clean + noise**0.5 * rng.normal(size=(*clean.shape, len(parts))) @ parts
    return y, noise


def textbook(seed, decibels, rows=8):
    rng, x = np.random.default_rng(seed), np.zeros((6, 150))
    x[:, rng.choice(150, rows, False)] = rng.normal(size=(6, rows))
    forward = rng.normal(size=(48, 150))
    return forward, x, *measured(rng, forward, x, decibels)


def waves(seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((120, 90), complex)
    steering = np.exp(1j * np.pi * np.outer(range(12), np.sin(np.deg2rad(range(-90, 90, 2)))))
    x[:, [30, 50, 54]] = rng.normal(size=(120, 3, 2)) @ [1, 1j]
    return steering, x, *measured(rng, steering, x, 6)


def deep_sources(seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((20, 1500))
    forward = rng.normal(size=(30, 1500)) * np.geomspace(1, 50, 1500)
    x[:, [5, 400]] = rng.normal(size=(20, 2))
    return forward, x, *measured(rng, forward, x, 15)


def on_true_rows(forward, truth, y):
    x, rows = np.zeros_like(truth), truth.any(0)
    x[:, rows] = np.linalg.lstsq(forward[:, rows], y.T)[0].T
    return x


@given(st.integers(0, 10**6), st.sampled_from([15, 30, 60]))
def test_it_is_near_least_squares_on_the_true_rows_and_finds_the_noise(seed, decibels):
    forward, truth, y, noise = textbook(seed, decibels)
    result = mmv.solve(mmv.Problem(y, forward))
    assert error(result["x"], truth) < 1.4 * error(on_true_rows(forward, truth, y), truth)
    assert 0.6 < result.attrs["noise_variance"] / noise < 1.6


@pytest.mark.parametrize("case", [waves, deep_sources])
@pytest.mark.parametrize("method", [None, mmv.IAS(), mmv.GSBL()], ids=repr)
def test_columns_that_are_alike_or_of_unequal_norm(case, method):
    forward, truth, y, noise = case()
    best = error(on_true_rows(forward, truth, y), truth)
    for given_noise in (None, noise):
        result = mmv.solve(mmv.Problem(y, forward, None, given_noise), method, std=method is None)
        assert error(result["x"], truth) < 1.06 * best
        assert result.attrs["noise_variance"] == pytest.approx(noise, rel=0.15)
    if method is None:
        held = abs((result["x"].values - truth).real) < 1.645 * result["std"].values
        assert held[truth != 0].mean() > 0.94


@pytest.mark.parametrize("method", [mmv.L21(), mmv.Variational()], ids=repr)
def test_convex_methods_warn_of_unequal_columns(method):
    forward, _, y, _ = deep_sources()
    with pytest.warns(mmv.ConvergenceWarning, match="divide each column by its norm"):
        mmv.solve(mmv.Problem(y[:2], forward[:, ::10]), method, tolerance=0.05)


@pytest.mark.filterwarnings("ignore:the result is not reliable")  # so many rows
def test_many_rows_of_like_size_do_not_pass_for_noise():
    draws = [textbook(seed, 35, rows=28) for seed in range(6)]
    errors = [error(mmv.solve(mmv.Problem(y, f))["x"], x) for f, x, y, _ in draws]
    assert max(errors) < 0.028


def test_error_bars_allow_for_small_values_that_pass_for_noise():
    rng = np.random.default_rng(0)
    x, forward = rng.normal(size=(6, 150)) / np.arange(1, 151), rng.normal(size=(48, 150))
    result = mmv.solve(mmv.Problem(measured(rng, forward, x, 30)[0], forward), std=True)
    assert np.mean(abs(result["x"] - x) < 1.645 * result["std"]) > 0.86


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("own", [False, True], ids=["one matrix", "a matrix each"])
def test_the_data_space_gives_what_the_unknowns_space_does_and_compiles_nothing(
    real, own, compilations
):
    rng, x = np.random.default_rng(0), np.zeros((9, 20))
    x[:, [3, 11]] = rng.normal(size=(9, 2))
    forwards = rng.normal(size=(9 if own else 1, 7, 20, 2)) @ [1, 1j]
    y = (forwards @ x[..., None])[..., 0] + 0.1 * rng.normal(size=(9, 7, 2)) @ [1, 1j]
    quick = mmv.solve(mmv.Problem(y, forwards, real=real), std=True, tolerance=1e-7)
    assert not compilations
    slow = mmv.solve(mmv.Problem(y, forwards, np.eye(20), real=real), std=True, tolerance=1e-7)
    for name in ("x", "std", "noise_variance"):
        np.testing.assert_allclose(quick[name], slow[name], atol=1e-4)


def test_data_without_noise_are_recovered_exactly():
    forward, truth, _, _ = textbook(0, 30)
    assert error(mmv.solve(mmv.Problem(truth @ forward.T, forward))["x"], truth) < 1e-4


def test_it_warns_where_the_data_cannot_tell_the_noise():
    dense = np.random.default_rng(0).normal(size=(20, 50))
    with pytest.warns(mmv.ReliabilityWarning, match="cannot tell the noise level"):
        mmv.solve(mmv.Problem(dense))


STEPS = np.repeat(np.random.default_rng(0).random((4, 5)), 8, axis=1)
NOISY = STEPS + 0.05 * np.random.default_rng(1).normal(size=STEPS.shape)


@pytest.mark.parametrize(
    "method", [None, mmv.IAS(), mmv.GSBL(), mmv.L21(), mmv.Variational()], ids=repr
)
def test_an_offset_changes_nothing_but_the_offset(method):
    offsets = np.array([1013, 0, -1e5, 3])[:, None]
    plain, moved = (
        mmv.solve(mmv.Problem(y, transform=ops.Difference(40)), method)
        for y in (NOISY, NOISY + offsets)
    )
    np.testing.assert_allclose(moved["x"] - offsets, plain["x"], atol=1e-5)
    assert moved.attrs["noise_variance"] == pytest.approx(0.05**2, rel=0.3)
    assert error(plain["x"], STEPS) < 0.74 * error(NOISY, STEPS)

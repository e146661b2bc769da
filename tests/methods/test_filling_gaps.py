"""Under a learned covariance, vectors fill each other's gaps."""

import contextlib

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import mmvdist as mmv
from mmvdist.engine.storage import checkpoints
from mmvdist.linalg import layout

LEARN = mmv.Evidence(group_covariance="learn")


def with_gaps(rng, truth, noise, length):
    """Noisy data in which the vectors drop out in turn."""
    y = truth + noise * rng.normal(size=truth.shape)
    if np.iscomplexobj(truth):
        y += 1j * noise * rng.normal(size=truth.shape)
    for turn, start in enumerate(range(5, truth.shape[1] - length, length + 5)):
        y[turn % len(y), start : start + length] = np.nan
    return y


def solve(y, order=1, noise_variance=None, method=LEARN, **options):
    transform = mmv.operators.Difference(y.shape[1], order)
    return mmv.solve(
        mmv.Problem(y, None, transform, noise_variance, skipna=True), method, **options
    )


def gap_error(x, truth, y):
    return np.sqrt(np.mean(abs(np.asarray(x) - truth)[np.isnan(y)] ** 2))


def held(result, truth, where):
    """The share of the truth in the 90% intervals."""
    return np.mean((abs(result["x"] - truth) < 1.645 * result["std"]).values[where])


def electrodes(size=160):
    """Eight mixtures of two sources that wander, now and then by a leap."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(8, 2)) @ np.cumsum(rng.standard_t(2, size=(2, size)), 1)
    return truth, with_gaps(rng, truth, 0.1, 14)


def stairs(size=600):
    """Four mixtures of two staircases, with 11 steps."""
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.normal(size=(4, 2)) @ rng.normal(size=(2, 12)), size // 12, 1)
    return truth, with_gaps(rng, truth, 0.1, size // 10)


def waves(size=200):
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(size) / 6 + rng.uniform(0, 6, (4, 1)))
    return truth, with_gaps(rng, truth, 0.1, 15)


def test_electrodes_past_the_dense_solver_beat_interpolation():
    (truth, y), times = electrodes(), np.arange(160)
    straight = [np.interp(times, times[~np.isnan(v)], v[~np.isnan(v)]) for v in y]
    ratio = gap_error(solve(y)["x"], truth, y) / gap_error(straight, truth, y)
    assert ratio < 0.0164


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_an_autoregression_is_filled_nearly_as_well_as_by_its_true_model(is_complex):
    rng, size, memory, parts = np.random.default_rng(0), 400, 0.8, [1, 1j][: 1 + is_complex]
    mixing = rng.normal(size=(3, 3, len(parts))) @ parts * [1, 1, 0.2]
    innovations = mixing @ (rng.normal(size=(3, size, len(parts))) @ parts)
    truth = signal.lfilter([1], [1, -memory], innovations)
    y = with_gaps(rng, truth, 0.1, 15)
    seen, steps = ~np.isnan(y), np.eye(size) - memory * np.eye(size, k=-1)
    prior = np.kron(np.linalg.inv(mixing @ mixing.conj().T), steps.T @ steps)
    covariance = np.linalg.inv(np.diag(seen.ravel()) / 0.01 + prior)
    best = covariance @ np.nan_to_num(y).ravel() / 0.01

    offsets = np.array([[1000], [-300], [0]])
    result = solve(y + offsets, noise_variance=0.01, std=True)
    ratio = gap_error(result["x"] - offsets, truth, y) / gap_error(best.reshape(3, -1), truth, y)
    widths = (result["std"].values.ravel() / covariance.diagonal().real ** 0.5)[~seen.ravel()]
    assert result.attrs["autoregressive_order"] == 1
    assert ratio < (1.11 if is_complex else 1.05)
    assert 0.85 < widths.min() <= widths.max() < 1.15


def test_steps_stay_steps_and_are_found_within_gaps():
    truth, y = stairs()
    result = solve(y, std=True)
    ratio = gap_error(result["x"], truth, y) / gap_error(solve(y, method=None)["x"], truth, y)
    assert np.flatnonzero(result["row_probability"] > 0.5).tolist() == list(range(49, 599, 50))
    assert ratio < 0.19
    assert held(result, truth, np.isnan(y)) > 0.95


@pytest.mark.parametrize(("order", "most"), [(1, 0.0276), (2, 0.0485)])
def test_pure_waves_keep_their_noise_level_and_their_error_bars(order, most):
    """An autoregression can follow them with no innovations, or take the noise for innovations."""
    truth, y = waves()
    result = solve(y, order, std=True)
    assert result.attrs["autoregressive_order"] == order
    assert "one variance for all rows" in result.attrs["not_selected"]
    assert result.attrs["noise_variance"] == pytest.approx(0.01, rel=0.08)
    assert gap_error(result["x"], truth, y) < most
    assert held(result, truth, ...) > 0.9


@pytest.mark.parametrize("records", [stairs, waves])
@pytest.mark.parametrize("has_gaps", [True, False])
@pytest.mark.filterwarnings("ignore:the result is not reliable")  # waves have no steps
def test_an_empty_vector_is_nan_and_harms_no_other(records, has_gaps):
    truth, y = records()
    y = y if has_gaps else np.where(np.isnan(y), truth, y)
    expected, found = solve(y, std=True), solve(np.insert(y, [0, 2], np.nan, 0), std=True)
    others = [1, 2, 4, 5]
    for name in ("x", "std"):
        assert found[name][[0, 3]].isnull().all()
        np.testing.assert_allclose(found[name][others], expected[name], 1e-9)
    covariance = found["group_covariance"].values
    assert np.isnan(covariance[[0, 3]]).all()
    np.testing.assert_allclose(covariance[np.ix_(others, others)], expected["group_covariance"])


@pytest.mark.parametrize("records", [stairs, waves])
def test_units_do_not_matter_and_single_precision_stays_single(records):
    _, y = records(360)
    x = solve((1e12 * y).astype("f4"))["x"]
    assert x.dtype == np.float32
    np.testing.assert_allclose(x / 1e12, solve(y)["x"], atol=1e-3)


@pytest.mark.parametrize("records", [stairs, waves])
def test_both_executors_agree(records, client):
    _, y = records()
    np.testing.assert_allclose(solve(y, client=client)["x"], solve(y)["x"], atol=1e-9)


@pytest.mark.parametrize("records", [stairs, waves])
@pytest.mark.parametrize("noise_variance", [0.01, None])
def test_it_resumes_in_every_stage(records, noise_variance, tmp_path, monkeypatch):
    (_, y), save, stages = records(), checkpoints.save, set()
    expected, found = solve(y, 1, noise_variance), None

    def save_and_stop(folder, position, shared):
        if position.stage not in stages:
            save(folder, position, shared)
            stages.add(position.stage)
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", save_and_stop)
    while found is None:
        options = {"store": tmp_path / "out", "resume": bool(stages), "checkpoint_seconds": 0}
        with contextlib.suppress(KeyboardInterrupt):
            found = solve(y, 1, noise_variance, **options)
    assert len(stages) >= 3
    xr.testing.assert_allclose(found.drop_vars("seconds"), expected.drop_vars("seconds"))


@pytest.mark.filterwarnings("ignore:the result is not reliable")  # its noise cannot be told
def test_a_real_ecg_is_filled_better_than_by_regression_on_the_other_electrodes(shared):
    truth = np.loadtxt(shared / "data" / "fetal_ecg_8ch.dat")[:1200, 1:].T
    y = with_gaps(np.random.default_rng(0), truth, 0, 30)
    regressed = y.copy()
    for one, gaps in enumerate(np.isnan(y)):
        others = np.vstack([np.delete(truth, one, 0), np.ones(truth.shape[1])]).T
        regressed[one] = others @ np.linalg.lstsq(others[~gaps], y[one, ~gaps])[0]
    ratio = gap_error(solve(y)["x"], truth, y) / gap_error(regressed, truth, y)
    assert ratio < 0.89


def test_a_vector_that_is_mostly_gap_is_marked():
    _, y = waves()
    y[2, 20:] = np.nan
    with pytest.warns(mmv.ReliabilityWarning, match="vector 3 has 20 measurements"):
        solve(np.insert(y, 0, np.nan, 0))


def test_more_vectors_than_the_widest_band_takes(monkeypatch):
    monkeypatch.setattr(layout, "WIDEST", 4)
    truth, y = stairs(300)
    with pytest.warns(mmv.ConvergenceWarning, match="no rows were selected"):
        result = solve(y, tolerance=1e-2)
    assert gap_error(result["x"], truth, y) < 0.196

"""Outliers and correlated noise: that they are found where they are, and only there."""

from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine.storage import checkpoints

SIZE, STEPS, LEVEL, RHO = 300, [60, 130, 220], 0.3, 0.7
DIFFERENCE = ops.Difference(SIZE)
DISTANCES = abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
rng = np.random.default_rng(0)
TRUTH = np.cumsum(rng.normal(size=(4, 4)), 1)[:, np.digitize(np.arange(SIZE), STEPS)]
WHITE = LEVEL * rng.normal(size=TRUTH.shape)
RED = lfilter([(1 - RHO**2) ** 0.5], [1, -RHO], WHITE)
IS_WILD = rng.random(TRUTH.shape) < 0.03
WILD = IS_WILD * rng.choice([-1, 1], TRUTH.shape) * rng.uniform(3, 10, TRUTH.shape)
NOISES = {
    "white": WHITE,
    "student": WHITE + WILD,
    "autoregressive": RED,
    "student+autoregressive": RED + WILD,
}


def solve(noise, method=None, model="auto", **options):
    problem = mmv.Problem(TRUTH + noise, transform=DIFFERENCE, noise_model=model, skipna=True)
    return mmv.solve(problem, method, **options)


def error(x):
    return np.sqrt(np.mean(abs(np.asarray(x) - TRUTH) ** 2))


def oracle(name):
    """The error of generalised least squares, which is told the steps, the outliers and ρ."""
    levels = np.eye(4)[np.digitize(np.arange(SIZE), STEPS)]
    covariance, x = (RHO * ("autoregressive" in name)) ** DISTANCES, []
    for y, is_sound in zip(TRUTH + NOISES[name], ~(IS_WILD & ("student" in name)), strict=True):
        weighted = np.linalg.solve(covariance[is_sound][:, is_sound], levels[is_sound]).T
        x.append(levels @ np.linalg.solve(weighted @ levels[is_sound], weighted @ y[is_sound]))
    return error(x)


@pytest.mark.parametrize("name", NOISES)
def test_the_default_finds_the_model_the_steps_and_honest_error_bars(name):
    result = solve(NOISES[name], std=True)
    assert result.attrs["noise_model"] == name and result["reliable"]
    assert (np.flatnonzero(result["row_probability"] > 0.5) + 1).tolist() == STEPS
    assert error(result["x"]) < 1.1 * oracle(name)
    assert np.mean(abs(result["x"] - TRUTH) < 1.645 * result["std"]) > 0.85
    assert result.attrs["noise_variance"] == pytest.approx(LEVEL**2, rel=0.15)
    assert result.attrs.get("noise_correlation", 0) == pytest.approx(
        RHO * ("auto" in name), abs=0.05
    )
    assert ("outlier_probability" in result) == ("student" in name)


def test_each_outlier_is_named_and_a_gap_is_none():
    gaps = np.random.default_rng(1).random(TRUTH.shape) < 0.1
    probability = solve(np.where(gaps, np.nan, NOISES["student"]))["outlier_probability"].values
    np.testing.assert_array_equal(np.isnan(probability), gaps)
    assert (probability[IS_WILD & ~gaps] > 0.99).all()
    assert np.sum(probability[~IS_WILD] > 0.5) <= 3


def test_vectors_of_different_lengths_under_dense_matrices():
    lengths, y = [110, 120, 120, 115], (TRUTH + NOISES["student"])[:, :120]
    data = [vector[:length] for vector, length in zip(y, lengths, strict=True)]
    result = mmv.solve(mmv.Problem(data, [np.eye(n, 120) for n in lengths], ops.Difference(120)))
    probability, measured = result["outlier_probability"].values, np.arange(120) < np.c_[lengths]
    np.testing.assert_array_equal(np.isfinite(probability), measured)
    assert (probability[IS_WILD[:, :120] & measured] > 0.99).all()


def test_fill_values_are_outliers_or_else_are_named():
    assert error(solve(np.where(IS_WILD, -9999, WHITE))["x"]) < 1.1 * oracle("student")
    with pytest.warns(mmv.ReliabilityWarning, match="set them to NaN"):
        solve(np.where(IS_WILD, 1e20, WHITE))


@pytest.mark.parametrize("seed", range(10))
def test_white_noise_stays_white(seed):
    rng = np.random.default_rng(seed)
    vectors, forward = rng.integers(1, 6), rng.normal(size=(40, 80))
    x = rng.normal(size=(vectors, 80)) * (np.arange(80) % 20 == 0)
    sparse = mmv.Problem(x @ forward.T + 0.3 * rng.normal(size=(vectors, 40)), forward)
    record = mmv.Problem(TRUTH + LEVEL * rng.normal(size=TRUTH.shape), transform=DIFFERENCE)
    assert [mmv.solve(each).attrs["noise_model"] for each in (sparse, record)] == ["white"] * 2


def test_a_smooth_bump_is_no_red_noise():
    bump = np.pad(np.outer([1, -2, 1, 2], np.hanning(40)), ((0, 0), (50, 210)))
    assert mmv.solve(mmv.Problem(bump + WHITE)).attrs["noise_model"] == "white"


def test_spikes_in_red_noise_are_marked_until_the_model_is_named():
    spikes = 3.0 * (np.arange(SIZE) % 60 == 0)
    with pytest.warns(mmv.ReliabilityWarning, match="noise_model='autoregressive'"):
        mmv.solve(mmv.Problem(spikes + RED))
    result = mmv.solve(mmv.Problem(spikes + RED, noise_model="autoregressive"))
    found = result["row_probability"].values > 0.5
    assert found[spikes > 0].all() and found.sum() <= 6


def test_a_spike_that_all_vectors_share_is_signal():
    spike = np.array([[4.0], [-3], [5], [3]]) * (np.arange(SIZE) == 100)
    result = solve(WHITE + spike)
    assert result.attrs["noise_model"] == "white"
    assert abs(result["x"] - TRUTH - spike)[:, 100].max() < 3 * LEVEL


@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning")
def test_nothing_is_chosen_for_white_for_a_known_level_or_for_another_method():
    known = mmv.Problem(TRUTH + RED, transform=DIFFERENCE, noise_variance=LEVEL**2)
    results = solve(RED, model="white"), mmv.solve(known), solve(RED, mmv.IAS())
    assert [result.attrs["noise_model"] for result in results] == ["white"] * 3


METHODS = {
    "IAS": mmv.IAS(),
    "GSBL": mmv.GSBL(),
    "L21": mmv.L21(),
    "Variational": mmv.Variational(),
    "covariance": mmv.Evidence(group_covariance="learn"),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_with_student_each_method_does_as_if_there_were_no_outliers(method):
    result = solve(NOISES["student"], method, "student")
    assert error(result["x"]) < 1.2 * error(solve(WHITE, method, "white")["x"])
    assert (result["outlier_probability"].values[IS_WILD] > 0.99).all()


def test_autoregressive_noise_gives_what_its_covariance_gives():
    found = solve(RED, mmv.IAS(), "autoregressive", std=True)
    covariance = found.attrs["noise_variance"] * found.attrs["noise_correlation"] ** DISTANCES
    problem = mmv.Problem(TRUTH + RED, transform=DIFFERENCE, noise_covariance=covariance)
    expected = mmv.solve(problem, mmv.IAS(), std=True)
    np.testing.assert_allclose(found["x"], expected["x"], atol=0.01)
    np.testing.assert_allclose(found["std"], expected["std"], rtol=0.05)


def test_a_named_model_keeps_a_known_level():
    y = TRUTH + NOISES["student"]
    result = mmv.solve(mmv.Problem(y, None, DIFFERENCE, LEVEL**2, noise_model="student"))
    assert result.attrs["noise_variance"] == pytest.approx(LEVEL**2)
    assert error(result["x"]) < 1.1 * oracle("student")


def test_outliers_among_complex_measurements_of_a_sparse_signal():
    rng = np.random.default_rng(2)
    forward, x, noise = (
        rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((60, 100), (3, 100), (3, 60))
    )
    x[:, 5:], noise[:, ::20] = 0, 100 * noise[:, ::20]
    result = mmv.solve(mmv.Problem(x @ forward.T + 0.1 * noise, forward))
    sound = np.arange(60) % 20 > 0
    best = np.linalg.lstsq(forward[sound, :5], 0.1 * noise.T[sound])[0]
    assert result.attrs["noise_model"] == "student"
    assert np.linalg.norm(result["x"] - x) < 1.2 * np.linalg.norm(best)


def test_hot_pixels_under_the_image_prior():
    rng = np.random.default_rng(3)
    image = 1.0 * (np.hypot(*np.mgrid[-16:16, -16:16]) < 10)
    is_hot = rng.random(image.shape) < 0.02
    y = image + 0.05 * rng.normal(size=image.shape) + 5 * is_hot
    result = mmv.solve(mmv.Problem(y[None], noise_model="student"), mmv.ImagePrior())
    assert np.std(result["x"] - image) < 0.05
    assert (result["outlier_probability"].values[0, is_hot] > 0.99).all()


def test_both_executors_agree(client):
    noise = NOISES["student+autoregressive"]
    spread, alone = solve(noise, client=client), solve(noise)
    xr.testing.assert_allclose(spread.drop_vars("seconds"), alone.drop_vars("seconds"), atol=1e-6)


def test_it_resumes_from_every_stage(tmp_path, monkeypatch):
    noise, save, stages = NOISES["student+autoregressive"], checkpoints.save, set()

    def save_and_stop_in_a_new_stage(folder, position, shared):
        save(folder, position, shared)
        if position.stage not in stages:
            stages.add(position.stage)
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", save_and_stop_in_a_new_stage)
    resumed = None
    while resumed is None:
        with suppress(KeyboardInterrupt):
            resumed = solve(noise, store=tmp_path / "out", resume=True, checkpoint_seconds=0)
    assert len(stages) >= 4
    xr.testing.assert_allclose(resumed.drop_vars("seconds"), solve(noise).drop_vars("seconds"))


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        (mmv.solve, {"noise_model": "pink"}, "'student'"),
        (mmv.solve, {"noise_covariance": np.eye(16)}, "leave out one of the two"),
        (mmv.solve, {"vector_covariance": np.eye(2)}, "leave out one of the two"),
        (
            lambda problem: mmv.sampling.at_map(problem, mmv.IAS()),
            {},
            "MAP estimate cannot be found",
        ),
        (lambda problem: mmv.choose_measurements(problem, 2), {}, "a design cannot be found"),
        (
            lambda problem: mmv.solve(problem, mmv.ImagePrior((4, 4))),
            {"noise_model": "autoregressive"},
            "only noise_model of ImagePrior",
        ),
    ],
)
def test_what_cannot_be_combined_is_refused(run, options, message):
    with pytest.raises(mmv.InputError, match=message):
        run(mmv.Problem(WHITE[:2, :16], **{"noise_model": "student"} | options))

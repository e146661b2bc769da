"""Any function of a result, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.sampling import derive, region_mean

RANDOM = np.random.default_rng(0)
Y = np.repeat([1.0, 3.0], 10) + 0.1 * RANDOM.normal(size=(2, 20))


def test_a_ratio_has_the_interval_of_the_delta_method():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]]) / 100
    x = xr.DataArray([2.0, 5.0], {"place": ["a", "b"]})
    draws = xr.DataArray(
        RANDOM.multivariate_normal(x, covariance, 400), dims=("error_draw", "place")
    )
    found = derive(
        xr.Dataset({"x": x, "x_draws": draws}),
        lambda x: x.sel(place="b") / x.sel(place="a"),
        probability=0.8,
    )
    slope = np.array([-5 / 4, 1 / 2])
    std = np.sqrt(slope @ covariance @ slope)
    assert found["mean"] == 2.5 and found["std"] == pytest.approx(std, rel=0.1)
    assert found["upper"] - 2.5 == pytest.approx(stats.norm.ppf(0.9) * std, rel=0.1)


def test_solve_keeps_as_many_draws_as_are_asked_for():
    result = mmv.solve(mmv.Problem(Y, None, ops.Difference(20), 0.01), draws=100)
    assert result.sizes["error_draw"] == 100
    same = derive(result, lambda x: x)
    assert same["mean"].dims == result["x"].dims
    assert np.median(same["std"] / result["std"]) == pytest.approx(1, abs=0.15)
    left = derive(result, lambda x: x.values[:, :10].mean(1))
    np.testing.assert_allclose(left["lower"], region_mean(result, np.arange(20) < 10)["lower"])


@pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")
def test_a_posterior_gives_its_complex_draws_and_their_quantiles():
    problem = mmv.Problem(Y * np.exp(0.5j), None, ops.Difference(20), 0.01)
    tree = mmv.sample(problem, chains=2, draws=40, warmup=20)
    parts = tree["posterior"]["x"].values
    peaks = np.hypot(parts[..., 0], parts[..., 1]).max((2, 3))
    found = derive(tree, lambda x: abs(x).max())
    assert found["mean"] == pytest.approx(peaks.mean())
    assert found["lower"] == pytest.approx(np.quantile(peaks, 0.05, method="weibull"))
    assert derive(tree, lambda x: x.sum())["mean"].dims == ("part",)
    assert derive(tree, lambda theta: theta.values.argmax(), variable="theta")["mean"] == 9


def test_a_fit_gives_all_its_maps_and_nothing_is_changed():
    maps = xr.Dataset({"a": ("row", [1.0, 2]), "b": ("row", [3.0, 5])})
    for name in "ab":
        maps[f"{name}_draws"] = maps[name] + xr.DataArray([-1.0, 1], dims="error_draw")
    before = maps.copy(deep=True)

    def difference(own):
        own["b"].values -= own["a"].values
        return own["b"]

    found = derive(maps, difference)
    assert found["mean"].values.tolist() == [2, 3] and not found["std"].any()
    xr.testing.assert_identical(maps, before)


WITH_DRAWS = xr.Dataset({"x": ("at", [1.0, -1]), "x_draws": (("error_draw", "at"), [[1.0, 1]])})


@pytest.mark.parametrize(
    ("result", "function", "words"),
    [
        (WITH_DRAWS[["x"]], np.sum, "std=True"),
        (WITH_DRAWS["x"], np.sum, "whole Dataset"),
        (WITH_DRAWS, "sum", "give one"),
        (WITH_DRAWS, str, "must return a number"),
        (WITH_DRAWS, lambda x: x[x > 0], "one shape"),
    ],
)
def test_a_wrong_call_is_explained(result, function, words):
    with pytest.raises(mmv.InputError, match=words):
        derive(result, function)

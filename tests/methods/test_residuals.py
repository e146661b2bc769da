"""General problems that contradict their model are marked, whatever the method."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import cbook, image

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.checks import residuals
from mmvdist.linalg.group import Group
from mmvdist.operators.conversion import as_operator

RNG = np.random.default_rng(0)
TALL, WIDE = RNG.normal(size=(200, 20)), RNG.normal(size=(50, 200))
X = np.zeros((4, 20))
X[:, [3, 8, 15]] = RNG.normal(size=(4, 3))
NOISE = 0.1 * RNG.normal(size=(4, 200))
SPARSE = np.zeros((5, 200))
SPARSE[:, RNG.choice(200, 8, replace=False)] = RNG.normal(size=(5, 8))


@pytest.mark.parametrize(
    "method", [None, mmv.IAS(), mmv.Variational(), mmv.BSBL(4)], ids=lambda m: type(m).__name__
)
def test_a_noise_level_that_is_far_too_low_is_marked(method):
    y = X @ TALL.T + NOISE
    assert mmv.solve(mmv.Problem(y, TALL, noise_variance=0.01), method)["reliable"]
    with pytest.warns(mmv.ReliabilityWarning, match=r"have (8|9|10)\.?\d* times the given noise"):
        assert not mmv.solve(mmv.Problem(y, TALL, noise_variance=0.001), method)["reliable"]


@pytest.mark.parametrize(
    ("fault", "says", "model"),
    [
        (0.3 * np.sin(np.arange(200) / 9), "neighbouring residuals", "autoregressive"),
        (3.0 * (np.arange(200) == 77), "far from the fit", "student"),
    ],
    ids=["a drift", "an outlier"],
)
def test_residuals_that_are_not_white_noise_are_modelled_or_marked(fault, says, model):
    y = X @ TALL.T + NOISE + fault
    with pytest.warns(mmv.ReliabilityWarning, match=f"{says}.*noise_model='{model}'"):
        mmv.solve(mmv.Problem(y, TALL, noise_model="white"))
    result = mmv.solve(mmv.Problem(y, TALL), std=True)
    assert result.attrs["noise_model"] == model
    assert (abs(result["x"] - X) < 3 * result["std"]).all()


@pytest.mark.parametrize("noise_variance", [0.01, None])
@pytest.mark.parametrize(
    "y", [RNG.normal(size=(5, 200)) @ WIDE.T, SPARSE @ WIDE[::-1].T], ids=["dense", "other matrix"]
)
def test_a_dense_signal_or_a_wrong_matrix_is_marked(y, noise_variance):
    with pytest.warns(mmv.ReliabilityWarning, match="not look sparse|taken for noise"):
        assert not mmv.solve(mmv.Problem(y, WIDE, noise_variance=noise_variance))["reliable"]


def test_sound_sparse_problems_are_not_marked():
    rng = np.random.default_rng(1)
    y = SPARSE @ WIDE.T + np.geomspace(1e-3, 1, 20)[:, None, None] * rng.normal(size=(20, 5, 50))
    result = mmv.solve(mmv.Problem(xr.DataArray(y, dims=("trial", "vector", "sensor")), WIDE))
    assert result["reliable"].all()


def test_a_random_walk_is_not_a_few_steps():
    y = RNG.normal(size=(4, 40)).cumsum(1) / 10 + 0.1 * RNG.normal(size=(4, 40))
    with pytest.warns(mmv.ReliabilityWarning, match="not look sparse"):
        mmv.solve(mmv.Problem(y, None, ops.Difference(40), 0.01))


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_posterior_is_checked_for_each_problem_of_a_batch():
    y = np.stack([X @ TALL.T + scale * NOISE for scale in (1, 3)])
    data = xr.DataArray(y, {"trial": ["calm", "loud"]}, ("trial", "vector", "sensor"))
    with pytest.warns(mmv.ReliabilityWarning, match="1 of 2 problems, the first at trial=loud"):
        tree = mmv.sample(mmv.Problem(data, TALL, None, 0.01), chains=2, draws=20, warmup=20)
    assert tree["reliable"].values.tolist() == [True, False]


def test_a_photograph_with_little_noise_is_not_taken_for_one_with_outliers():
    colours = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) / 255
    truth = colours[:384:3, 64:448:3].mean(2)[None].round(2)
    problem = mmv.Problem(truth + 0.004 * np.random.default_rng(0).normal(size=truth.shape))
    assert mmv.solve(problem, mmv.ImagePrior())["reliable"]


def test_the_sums_are_the_same_if_taken_vector_by_vector(monkeypatch):
    monkeypatch.setattr(residuals, "AT_ONCE", 1)
    group = Group.of(X @ TALL.T + NOISE, as_operator(TALL), ops.Identity(20), 0.01)
    sums, left = group.residuals(X), NOISE / 0.1
    assert sums.squares == pytest.approx(np.sum(left**2))
    assert sums.products == pytest.approx(np.sum(left[:, 1:] * left[:, :-1]))
    assert sums.largest == pytest.approx(abs(left).max())

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine import loop

PRIOR = mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-4)
short = pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")


def for_arviz(tree):
    """ArviZ 1 takes a DataTree as it is."""
    import arviz

    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def test_the_papers_deblurring_matches_two_million_draws(deblurring):
    import arviz

    noise = deblurring["noise_variance"]
    problem = mmv.Problem(deblurring["y"], deblurring["forward"], ops.Difference(40), noise)
    tree = mmv.sample(problem, PRIOR, chains=4, draws=2000)
    x, std = tree["posterior"]["x"], deblurring["posterior_std"]
    assert x.dims == ("chain", "draw", "vector", "position")
    assert abs((x.mean(("chain", "draw")) - deblurring["posterior_mean"]) / std).max() < 0.15
    assert abs(x.std(("chain", "draw")) / std - 1).max() < 0.15
    rhat = arviz.rhat(for_arviz(tree))
    assert max(rhat["x"].max(), rhat["theta"].max()) <= 1.01
    assert tree["converged"]


def test_arviz_finds_the_same_diagnostics_in_the_store(steps, tmp_path):
    import arviz

    tree = mmv.sample(mmv.Problem(*steps), PRIOR, draws=601, warmup=50, store=tmp_path / "p.zarr")
    stored = xr.open_datatree(tmp_path / "p.zarr", engine="zarr", consolidated=False)
    data = for_arviz(stored.load())
    for name in ("x", "theta"):
        np.testing.assert_allclose(tree[f"summary/{name}_rhat"], arviz.rhat(data)[name], atol=1e-4)
        np.testing.assert_allclose(tree[f"summary/{name}_ess"], arviz.ess(data)[name], rtol=0.15)
    ends = mmv.sampling.interval(tree)
    np.testing.assert_allclose(ends["lower"], tree["summary/x_lower"])
    inside = (ends["lower"] < stored["posterior/x"]) & (stored["posterior/x"] < ends["upper"])
    np.testing.assert_allclose(inside.mean(("chain", "draw")), 0.9, atol=2e-3)


def test_too_short_a_run_warns_and_says_what_to_do(steps):
    with pytest.warns(mmv.ConvergenceWarning, match="not mixed.*raise draws"):
        tree = mmv.sample(mmv.Problem(*steps), PRIOR, draws=10, warmup=0)
    assert not tree["converged"]


@short
def test_units_labels_batches_seeds_and_thinning(steps):
    y, *rest, noise = steps
    run = {"chains": 2, "draws": 12, "warmup": 3}
    plain = mmv.sample(mmv.Problem(*steps), PRIOR, **run)["posterior"]
    assert not np.allclose(plain["x"][0], plain["x"][1])
    other = mmv.sample(mmv.Problem(*steps), PRIOR, seed=1, **run)["posterior"]
    assert not np.allclose(plain["x"], other["x"])
    thinned = mmv.sample(mmv.Problem(*steps), PRIOR, thin=3, **run)["posterior"]
    np.testing.assert_array_equal(thinned["x"], plain["x"][:, 2::3])

    prior = mmv.GeneralizedGamma(-1, 1, 1e-4 * 1e-18)
    tiny = mmv.sample(mmv.Problem(1e-9 * y, *rest, noise * 1e-18), prior, **run)["posterior"]
    np.testing.assert_allclose(tiny["x"] * 1e9, plain["x"], atol=1e-6)
    np.testing.assert_allclose(tiny["theta"] * 1e18, plain["theta"], rtol=1e-6)

    coords = {"trial": [10, 20], "probe": list("abcd")}
    batch = xr.DataArray([y, -y], coords, ("trial", "probe", "sample"))
    tree = mmv.sample(mmv.Problem(batch, *rest, noise, vector_dim="probe"), PRIOR, **run)
    assert tree["posterior"]["x"].dims == ("chain", "draw", "trial", "probe", "position")
    assert tree["converged"].dims == ("trial",)
    mean = tree["summary"]["x_mean"].sel(probe="b")
    np.testing.assert_allclose(mean.sel(trial=10), -mean.sel(trial=20), atol=0.3)


def exact_moments(y, noise, log_density):
    """Of x = y + noise with a θ for each column, by quadrature over log θ."""
    theta = np.exp(np.linspace(-25, 12, 1500))[:, None, None]
    total = theta + noise
    log = log_density(theta) - (len(y) * np.log(total) + (y**2).sum(0) / total) / 2
    weights = np.exp(log - log.max(0))
    weights /= weights.sum(0)
    mean = (weights * theta / total * y).sum(0)
    square = (weights * (theta * noise / total + (theta / total * y) ** 2)).sum(0)
    return mean, np.sqrt(square - mean**2)


@short
@pytest.mark.parametrize(
    ("prior", "log_density", "is_banded"),
    [
        (mmv.GeneralizedGamma(-1, 1, 0.01), lambda t: -np.log(t) - 0.01 / t, False),
        (mmv.Horseshoe(0.1), lambda t: np.log(t) / 2 - np.log(0.01 + t), False),
        (mmv.Horseshoe(0.1), lambda t: np.log(t) / 2 - np.log(0.01 + t), True),
    ],
)
def test_large_problems_match_quadrature(large, prior, log_density, is_banded):
    y, problem = large
    problem = mmv.Problem(y, noise_variance=0.04) if is_banded else problem
    tree = mmv.sample(problem, prior, chains=2, draws=400, warmup=50, thin=20)
    mean, std = exact_moments(y.astype(float), 0.04, log_density)
    summary = tree["summary"]
    assert tree["posterior"]["x"].shape == (2, 20, 3, 1100)
    assert tree["posterior"]["x"].dtype == np.float32
    assert np.mean(summary["x_std"] / std) == pytest.approx(1, abs=0.02)
    # If the effective sizes are right, the means' errors are standard normal in their units.
    scores = (summary["x_mean"] - mean) / std * np.sqrt(summary["x_ess"])
    assert scores.std() == pytest.approx(1, abs=0.15)


@short
def test_large_problems_learn_the_noise_level_and_scale():
    rng = np.random.default_rng(3)
    x = np.sqrt(0.3 / rng.gamma(1.0, size=1100)) * rng.normal(size=(3, 1100))
    forward = ops.Stack([ops.Identity(1100)] * 2)
    y = np.tile(x, 2) + 0.2 * rng.normal(size=(3, 2200))
    summary = mmv.sample(mmv.Problem(y, forward), chains=1, draws=100, warmup=150)["summary"]
    for name, truth in (("noise_variance", 0.04), ("vartheta", 0.3)):
        assert abs(summary[f"{name}_mean"] - truth) < 3.5 * summary[f"{name}_std"] < 0.25 * truth


@short
@pytest.mark.parametrize("size", ["small", "large"])
def test_an_interrupted_run_resumes_to_the_same_draws(size, steps, large, tmp_path, monkeypatch):
    problem, draws = (mmv.Problem(*steps), 1200) if size == "small" else (large[1], 20)
    run = {"chains": 1, "draws": draws, "warmup": 4, "thin": 1 if size == "small" else 4}
    whole = mmv.sample(problem, PRIOR, **run)
    run |= {"store": tmp_path / "p.zarr", "resume": True, "checkpoint_seconds": 0}
    take_round, taken, stop = loop._Loop._round, [], 2 if size == "small" else 13

    def interrupted(self, stage):
        taken.append(self.position.round)
        if len(taken) == stop + 1:
            raise KeyboardInterrupt
        return take_round(self, stage)

    monkeypatch.setattr(loop._Loop, "_round", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mmv.sample(problem, PRIOR, **run)
    resumed = mmv.sample(problem, PRIOR, **run)
    assert taken.count(0) == 1
    for name in ("posterior/x", "posterior/theta", "summary/x_std", "summary/theta_ess"):
        np.testing.assert_allclose(resumed[name], whole[name], rtol=1e-6)
    with pytest.raises(mmv.InputError, match="other settings"):
        mmv.sample(problem, PRIOR, seed=1, **run)


@short
def test_a_seed_gives_the_same_draws_however_the_work_is_spread(large, client):
    for chains in (1, 2):  # one chain is split by vector, and two get a worker each
        run = {"chains": chains, "draws": 8, "warmup": 2}
        here, there = (mmv.sample(large[1], PRIOR, client=c, **run) for c in (None, client))
        np.testing.assert_allclose(there["posterior/x"], here["posterior/x"], atol=1e-6)


def test_coupled_and_ragged_vectors_reach_the_gaussian_limit():
    """So large a β holds θ at 1, which leaves a Gaussian with a closed form."""
    rng, prior = np.random.default_rng(4), mmv.GeneralizedGamma(-1, 1e5, 1e5)
    forwards, across = rng.normal(size=(2, 3, 4)), np.array([[1, 0.8], [0.8, 1]])
    y = rng.normal(size=(2, 3))
    joined = np.block([[forwards[0], np.zeros((3, 4))], [np.zeros((3, 4)), forwards[1]]])
    cases = [
        (mmv.Problem(y, list(forwards), vector_covariance=across), 6, np.kron(across, np.eye(3))),
        (mmv.Problem([y[0], y[1, :2]], [forwards[0], forwards[1, :2]], None, 1.0), 5, np.eye(5)),
    ]
    for problem, count, noise in cases:
        back = joined[:count].T @ np.linalg.inv(noise)
        covariance = np.linalg.inv(back @ joined[:count] + np.eye(8))
        tree = mmv.sample(problem, prior, chains=1, draws=4000, warmup=20)
        x = tree["posterior/x"].values.reshape(-1, 8)
        np.testing.assert_allclose(x.mean(0), covariance @ back @ y.ravel()[:count], atol=0.06)
        np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": mmv.IAS()}, "give an instance"),
        ({"prior": mmv.Horseshoe(np.ones(7))}, "one a row"),
        ({"sampler": "hmc"}, "sampler is one of"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 3}, "at least 4"),
        ({"draws": 2.5}, "draws must be"),
        ({"thin": 500}, "thin them less"),
        ({"seed": -1}, "seed must be"),
        ({"groups": [0, 1]}, "a label for each row"),
        ({"groups": np.arange(39) // 3, "prior": mmv.Horseshoe(np.ones(39))}, "give one tau"),
        ({"groups": np.arange(39), "prior": mmv.Laplace(groups="isotropic")}, "groups of its own"),
        ({"group_covariance": "guess"}, "group_covariance is one of"),
        ({"group_covariance": "learn", "prior": mmv.ImagePrior()}, "has its own groups"),
    ],
)
def test_bad_arguments_are_refused(steps, arguments, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.sample(mmv.Problem(*steps), **arguments)

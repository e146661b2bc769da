"""The data beside the draws: observed, predicted by the posterior, and predicted by the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpyro import distributions as dist
from numpyro.infer import Predictive, log_likelihood
from scipy import linalg, stats

import mmvdist as mmv
from mmvdist import operators as ops
from tests.engine.extensions import LogNormal
from tests.sampling.test_sample import for_arviz

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")

rng = np.random.default_rng(0)
Y = 5 + np.repeat(rng.random((2, 3)), 4, axis=1) + 0.05 * rng.normal(size=(2, 12))


@pytest.fixture(scope="module")
def correlated():
    """A problem with a gap and correlated noise, its prior and its posterior."""
    y = xr.DataArray(
        Y.copy(), {"time": np.arange(12) / 4}, ("vector", "time"), attrs={"units": "V"}
    )
    y[0, 5] = np.nan
    problem = mmv.Problem(y, None, ops.Difference(12), skipna=True, noise_model="autoregressive")
    prior = mmv.GeneralizedGamma(-1, 1, dist.Uniform(1e-4, 1e-3))
    return problem, prior, mmv.sample(problem, prior, chains=1, draws=300)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:Passing a dict or None")
def test_arviz_checks_the_predictions(correlated):
    import arviz
    import matplotlib.pyplot as plt

    tree = correlated[2]
    observed = tree["observed_data/y"]
    assert observed.dims == ("vector", "time")
    assert observed.attrs["units"] == "V"
    np.testing.assert_array_equal(observed, np.where(np.arange(24).reshape(2, 12) == 5, np.nan, Y))
    assert 0.02 < (tree["posterior_predictive/y"] - observed).std() < 0.3
    assert 1e-4 < tree["posterior/vartheta"].min() < tree["posterior/vartheta"].max() < 1e-3
    assert arviz.loo(for_arviz(tree)).n_data_points == 23
    if hasattr(arviz, "plot_ppc"):
        plt.close(arviz.plot_ppc(for_arviz(tree), num_pp_samples=5).figure)


def test_the_log_likelihood_leaves_out_one_correlated_measurement(correlated):
    tree = correlated[2]
    draw = tree["posterior"].dataset.isel(chain=0, draw=7)
    matrix = linalg.toeplitz(draw["noise_correlation"].item() ** np.arange(12))
    noise, covariance = Y[1] - draw["x"].values[1], draw["noise_variance"].item() * matrix
    others = np.arange(12) != 4
    whole = stats.multivariate_normal.logpdf(noise, cov=covariance)
    without = stats.multivariate_normal.logpdf(noise[others], cov=covariance[others][:, others])
    assert tree["log_likelihood/y"][0, 7, 11 + 4] == pytest.approx(whole - without)


def test_predictive_takes_our_draws(correlated):
    problem, prior, tree = correlated
    draws = {name: values.values[0] for name, values in tree["posterior"].data_vars.items()}
    with jax.enable_x64():
        model = mmv.sampling.model(problem, prior)
        again = Predictive(model, draws)(jax.random.key(0), observed=False)
        terms = np.asarray(log_likelihood(model, draws)["y"])
    np.testing.assert_allclose(again["theta"], draws["theta"])
    noise = (np.asarray(again["y"]) - draws["x"])[:, 1] / np.sqrt(draws["noise_variance"])[:, None]
    assert np.std(noise) == pytest.approx(1, abs=0.1)
    matrix = linalg.toeplitz(draws["noise_correlation"][0] ** np.arange(12))
    wanted = stats.multivariate_normal.logpdf(
        Y[1], draws["x"][0, 1], draws["noise_variance"][0] * matrix
    )
    assert terms[0, 1].sum() == pytest.approx(wanted)


def test_new_data_have_the_covariances_that_were_stated():
    within, across = linalg.toeplitz([1, 0.6, 0.2]), np.array([[1, -0.7], [-0.7, 2]])
    variances = np.array([[1, 2, 3], [1, 0.5, 1]])
    problem = mmv.Problem(
        Y[:, :3], None, None, variances, noise_covariance=within, vector_covariance=across
    )
    tree = mmv.sample(problem, mmv.GeneralizedGamma(-1, 1, 10.0), chains=1, draws=3000, warmup=0)
    noise = (tree["posterior_predictive/y"].values - tree["posterior/x"].values) / np.sqrt(
        variances
    )
    np.testing.assert_allclose(np.cov(noise.reshape(-1, 6).T), np.kron(across, within), atol=0.15)


def test_a_split_chain_has_the_same_groups(large):
    y, problem = large
    tree = mmv.sample(problem, mmv.Horseshoe(0.1), chains=1, draws=8, warmup=2, thin=2)
    x = tree["posterior/x"].values
    np.testing.assert_array_equal(tree["observed_data/y"], y)
    assert np.std(tree["posterior_predictive/y"].values - x) == pytest.approx(0.2, rel=0.03)
    np.testing.assert_allclose(tree["log_likelihood/y"], stats.norm.logpdf(y, x, 0.2), atol=1e-3)


def test_draws_from_a_prior_of_which_only_the_density_is_known():
    problem = mmv.Problem(Y, None, ops.Difference(12), dist.Gamma(3, 100))
    tree = mmv.sampling.sample_prior(problem, LogNormal(vartheta=0.1), draws=400)
    prior = tree["prior"].dataset.isel(chain=0)
    noise = tree["prior_predictive/y"].values[0] - prior["x"].values
    for standard in (
        np.log(prior["theta"] / 0.1) / LogNormal().spread,
        np.diff(prior["x"]) / np.sqrt(prior["theta"].values)[:, None],
        noise / np.sqrt(prior["noise_variance"].values)[:, None, None],
        stats.norm.ppf(stats.gamma.cdf(prior["noise_variance"], 3, scale=0.01)),
    ):
        assert stats.kstest(np.ravel(standard), "norm").pvalue > 0.001
    assert "posterior" not in tree.children


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmv.Horseshoe(dist.Normal()), "single positive number"),
        (lambda: mmv.Laplace(dist.HalfNormal(np.ones(3))), "single positive number"),
        (lambda: mmv.Problem(Y, noise_variance=dist.Poisson(1.0)), "single positive number"),
        (
            lambda: mmv.Problem(Y, None, None, dist.Gamma(2), vector_covariance=np.eye(2)),
            "leave out",
        ),
        (lambda: mmv.IAS(vartheta=dist.Gamma(2)), "only mmvdist.sample"),
        (lambda: mmv.solve(mmv.Problem(Y), mmv.Horseshoe(dist.Gamma(2))), "only mmvdist.sample"),
        (
            lambda: mmv.solve(mmv.Problem(Y), mmv.Variational(mmv.Laplace(dist.Gamma(2)))),
            "only mmvdist.sample",
        ),
    ],
)
def test_a_distribution_that_cannot_serve_is_refused(call, message):
    with pytest.raises(mmv.InputError, match=message):
        call()


def test_predictive_takes_a_learned_covariance_and_an_operators_parameters():
    """The model's sites give back the very draws, and new data come from each one's operator."""
    gain = ops.Parametric(lambda factor: factor * jnp.eye(12), 1.0, 0.3)
    problem = mmv.Problem(Y + 1j * Y[::-1], gain, None, [1e-4, 2e-4])
    prior = mmv.sampling.sample_prior(problem, draws=5, group_covariance="learn")
    draws = {name: values.values[0] for name, values in prior["prior"].data_vars.items()}
    with jax.enable_x64():
        model = mmv.sampling.model(problem, group_covariance="learn")
        again = Predictive(model, draws)(jax.random.key(0), observed=False)
    for name, values in draws.items():
        np.testing.assert_allclose(np.reshape(again[name], values.shape), values, 1e-6, 1e-12)
    fitted = draws["forward_parameters"][:, None, None, None] * draws["x"]
    for new_data in (again["y"], prior["prior_predictive/y"].values[0]):
        assert 0.008 < np.std(np.asarray(new_data) - fitted) < 0.016

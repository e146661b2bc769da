"""The model under NumPyro's own tools, and what ArviZ makes of the results."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import xarray as xr
from numpyro import distributions as dist
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import mmvdist as mmv
from mmvdist import operators as ops
from tests.sampling.test_sample import for_arviz

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")

rng = np.random.default_rng(0)
TRUTH = np.repeat(rng.random((2, 3)), 4, axis=1)
Y = TRUTH + 0.05 * rng.normal(size=TRUTH.shape)
PROBLEM = mmv.Problem(Y, transform=ops.Difference(12), noise_variance=0.05**2)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("as_operator", [False, True])
def test_the_forward_operator_may_hold_an_unknown(as_operator):
    def model():
        side = numpyro.sample("side", dist.Uniform(0, 0.5))
        matrix = (1 - 2 * side) * np.eye(12) + side * (np.eye(12, k=1) + np.eye(12, k=-1))
        blur = ops.Convolution(jnp.stack([side, 1 - 2 * side, side]), 12)
        mmv.sampling.model(PROBLEM)(forward=blur if as_operator else matrix)

    sites = {"unknowns": TRUTH, "relative_variance": np.ones(11), "log_scale": 0.0}
    density = jax.jit(lambda side: log_density(model, (), {}, sites | {"side": side})[0])
    fitted = [[np.convolve(x, [s, 1 - 2 * s, s], "same") for x in TRUTH] for s in (0.1, 0.3)]
    expected = stats.norm.logpdf(Y, fitted, 0.05).sum((1, 2))
    assert density(0.1) - density(0.3) == pytest.approx(expected[0] - expected[1])


def test_the_prior_alone_draws_rows_with_its_variances():
    draws = Predictive(mmv.sampling.model(PROBLEM).prior, num_samples=300)(jax.random.key(0))
    assert "y" not in draws
    standard = np.diff(draws["x"]) / np.sqrt(draws["theta"])[:, None]
    assert np.median(abs(standard)) == pytest.approx(stats.norm.ppf(0.75), rel=0.05)


def test_gibbs_draws_serve_predictive_and_arviz():
    import arviz

    model = mmv.sampling.model(PROBLEM)
    mcmc = MCMC(mmv.sampling.Gibbs(model), num_warmup=50, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    samples = mcmc.get_samples()
    again = Predictive(model, samples)(jax.random.key(1), observed=False)["y"]
    assert np.std(again - samples["x"]) == pytest.approx(0.05, rel=0.1)
    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    expected = stats.norm.logpdf(Y, samples["x"], 0.05)
    np.testing.assert_allclose(data.log_likelihood["y"][0], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_takes_what_sample_returns():
    import arviz

    tree = mmv.sample(PROBLEM, chains=2, draws=200)
    expected = stats.norm.logpdf(Y, tree["posterior"]["x"], 0.05).reshape(2, 200, -1)
    np.testing.assert_allclose(tree["log_likelihood"]["y"], expected, atol=1e-6)
    assert arviz.loo(for_arviz(tree)).n_data_points == Y.size


def test_the_data_do_not_narrow_the_prior_of_the_noise():
    """With fewer measurements than unknowns they hardly tell it, and its interval must say so."""
    rng, runs = np.random.default_rng(0), 30
    forward = rng.normal(size=(10, 20)) / 10**0.5
    x = np.sqrt(0.01 / rng.gamma(1, size=(runs, 1, 20))) * rng.normal(size=(runs, 2, 20))
    y = xr.DataArray(
        x @ forward.T + 0.1 * rng.normal(size=(runs, 2, 10)), dims=("run", "vector", "m")
    )
    prior = mmv.GeneralizedGamma(-1, 1, 0.01)
    summary = mmv.sample(mmv.Problem(y, forward), prior, chains=1, draws=400)["summary"]
    lower, upper = summary["noise_variance_lower"], summary["noise_variance_upper"]
    assert ((lower < 0.01) & (upper > 0.01)).sum() >= 23
    assert (upper / lower).median() > 10

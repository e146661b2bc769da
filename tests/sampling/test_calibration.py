"""Simulation-based calibration: a value drawn from the prior ranks uniformly among the draws from
the posterior of data simulated from it. The simulations use NumPy and the documented densities.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.sampling.chains.kernels import jit_small_loops
from mmvdist.sampling.posterior.levels import SPREAD
from tests.sampling import simulations

# A draw from a prior may be all noise, and is then rightly marked.
short = pytest.mark.filterwarnings(
    "ignore:the chains have not", "ignore:the result is not reliable"
)

RUNS, DRAWS = 300, 7
VECTORS, MEASURED, UNKNOWNS, NOISE = 2, 4, 5, 0.1

PRIORS = {
    "inverse gamma": (mmv.GeneralizedGamma(-1, 1.5, 0.5), lambda g, n: 0.5 / g.gamma(1.5, size=n)),
    "gamma": (mmv.GeneralizedGamma(1, 0.6, 2.0), lambda g, n: 2 * g.gamma(0.6, size=n)),
    "r = 1/2": (mmv.GeneralizedGamma(0.5, 2, 0.3), lambda g, n: 0.3 * g.gamma(2, size=n) ** 2),
    "r = -1/2": (mmv.GeneralizedGamma(-0.5, 2, 0.3), lambda g, n: 0.3 / g.gamma(2, size=n) ** 2),
    "precision": (mmv.GammaPrecision(2, 3.0), lambda g, n: 3 * g.gamma(2, size=n)),
    "horseshoe": (mmv.Horseshoe(0.7), lambda g, n: (0.7 * g.standard_cauchy(n)) ** 2),
}


def chains(model, data, keys, thin, warmup):
    def one(inputs):
        y, key = inputs
        group = replace(model.group, y=y, back=model.group.adjoint(y))
        kernel = mmv.sampling.Gibbs(replace(model, group=group))

        def keep(state, _):
            state = jax.lax.fori_loop(0, thin, lambda _, s: kernel.sample(s, (), {}), state)
            return state, state.z

        return jax.lax.scan(keep, kernel.init(key, warmup * thin), length=warmup + DRAWS)[1]

    return jax.tree.map(lambda a: a[:, -DRAWS:], jax.lax.map(one, (data, keys)))


def posteriors(model, data, thin=2, warmup=3):
    keys = np.random.default_rng(1).integers(2**32, size=(RUNS, 2), dtype=np.uint32)
    with jax.enable_x64():
        z = jit_small_loops(chains, 4)(model, data, keys, thin, warmup)
        return jax.device_get(jax.jit(lambda m, z: jax.vmap(jax.vmap(m.named))(z))(model, z))


def least_p_value(truths, draws):
    """Of uniform ranks, over all entries, corrected for their number."""
    ranks = np.hstack([(draws[n] < truths[n][:, None]).sum(1).reshape(RUNS, -1) for n in truths])
    found = [stats.chisquare(np.bincount(r, minlength=DRAWS + 1)).pvalue for r in ranks.T]
    return min(found) * len(found)


def calibration(name, factor=1.0):
    (prior, draw_theta), rng = PRIORS[name], np.random.default_rng(0)
    forward = rng.normal(size=(MEASURED, UNKNOWNS))
    theta = draw_theta(rng, (RUNS, UNKNOWNS))
    variance = 1 / theta if name == "precision" else theta
    x = np.sqrt(variance)[:, None] * rng.normal(size=(RUNS, VECTORS, UNKNOWNS))
    y = x @ forward.T + np.sqrt(NOISE) * rng.normal(size=(RUNS, VECTORS, MEASURED))
    model = mmv.sampling.model(mmv.Problem(y[0], forward, noise_variance=NOISE), prior)
    draws = posteriors(model, factor * y)
    # Separate margins would miss a θ that has lost touch with its x.
    draws["fit"] = (draws["x"] ** 2).sum(2) / draws["theta"] ** (-1 if name == "precision" else 1)
    return least_p_value({"x": x, "theta": theta, "fit": (x**2).sum(1) / variance}, draws)


@pytest.mark.parametrize("name", PRIORS)
def test_each_prior_is_calibrated(name):
    assert calibration(name) > 0.01


@pytest.mark.parametrize("name", ["inverse gamma", "gamma"])
def test_the_posterior_of_other_data_is_caught(name):
    assert calibration(name, factor=1.5) < 1e-6


def test_complex_vectors_with_own_operators_and_unknown_scale_and_noise_are_calibrated():
    rng = np.random.default_rng(2)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    forwards = normal(VECTORS, MEASURED, UNKNOWNS)
    model = mmv.sampling.model(mmv.Problem(normal(VECTORS, MEASURED), list(forwards)))
    # The priors of the two levels take their units from the data that the model was built on.
    model = replace(model, hierarchy=replace(model.hierarchy, floor=1e-14))
    scale = model.hierarchy.unit * np.exp(SPREAD * rng.normal(size=RUNS))
    noise = np.exp(model.hierarchy.noise.centre) * rng.standard_cauchy(RUNS) ** 2
    theta = scale[:, None] / rng.gamma(1.0, size=(RUNS, UNKNOWNS))
    x = np.sqrt(theta)[:, None] * normal(RUNS, VECTORS, UNKNOWNS)
    y = np.einsum("lmn,rln->rlm", forwards, x)
    y += np.sqrt(noise)[:, None, None] * normal(RUNS, VECTORS, MEASURED)
    truths = {"x": np.stack([x.real, x.imag], -1), "theta": theta}
    truths |= {"vartheta": scale, "noise_variance": noise}
    assert least_p_value(truths, posteriors(model, y, thin=8, warmup=15)) > 0.01


def assert_uniform(ranks):
    """Each variable's first entry ranks uniformly, and all its 90% intervals hold."""
    for name, values in ranks.items():
        first = values.reshape(len(values), -1)[:, 0]
        assert stats.kstest(first, "uniform").pvalue > 1e-3, name
        held, error = np.mean(abs(values - 0.5) < 0.45), (0.09 / len(values)) ** 0.5
        assert abs(held - 0.9) < 3.3 * error, name


@short
@pytest.mark.parametrize(
    ("sampler", "prior", "noise", "runs", "lengths"),
    [
        ("dense", "Horseshoe", "student", 60, (60, 200, 2)),
        ("data space", "Laplace", "autoregressive", 60, (60, 200, 2)),
        ("iterative", "StudentT", "white", 60, (200, 1000, 10)),
    ],
)
def test_with_an_unknown_noise_and_scale(sampler, prior, noise, runs, lengths):
    assert_uniform(simulations.ranks(sampler, prior, noise, runs, lengths))


@short
def test_a_wrong_prior_of_the_scale_is_caught():
    ranks = simulations.ranks("iterative", "StudentT", "white", 30, (200, 1000, 10), (1.5, 0.5))
    with pytest.raises(AssertionError):
        assert_uniform(ranks)


def with_gain(matrix, gain):
    return matrix * jnp.repeat(jnp.stack([1.0, gain]), 2)[:, None]


@short
def test_with_groups_a_learned_covariance_and_an_unknown_operator():
    rng, runs, groups = np.random.default_rng(0), 80, np.array([0, 0, 1, 1, 1, 2])
    matrix, sizes = rng.normal(size=(4, 6)), np.bincount(groups)
    gain = rng.normal(1, 0.2, runs)
    covariance = stats.invwishart(4, np.eye(2)).rvs(runs, rng)
    # Under Laplace's prior, the law of a θ depends on how many numbers share it.
    theta = 2 / 1.5**2 * rng.gamma((2 * sizes + 1) / 2, size=(runs, 3))[:, groups]
    x = np.linalg.cholesky(covariance) @ rng.normal(size=(runs, 2, 6)) * np.sqrt(theta)[:, None]
    y = x @ matrix.T * np.repeat(np.c_[np.ones(runs), gain], 2, axis=1)[:, None]
    y = xr.DataArray(y + 0.3 * rng.normal(size=y.shape), dims=("run", "vector", "sensor"))
    problem = mmv.Problem(y, ops.Parametric(partial(with_gain, matrix), 1.0, 0.2), None, 0.09)
    lengths = {"chains": 1, "draws": 200, "warmup": 50, "thin": 2}
    tree = mmv.sample(problem, mmv.Laplace(1.5), groups=groups, group_covariance="learn", **lengths)
    truths = {"x": x, "theta": theta, "group_covariance": covariance, "forward_parameters": gain}
    draws = {name: tree["posterior"][name].values[0] for name in truths}
    assert_uniform({name: ((draws[name] < truths[name]).sum(0) + 0.5) / 101 for name in truths})

"""Simulation-based calibration: a value drawn from the prior ranks uniformly among the draws from
the posterior of data simulated from it. The simulations use NumPy and the documented densities.
"""

from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np
import pytest
from mmvdist.sampling.hierarchy import SPREAD, Hierarchy
from scipy import stats

import mmvdist as mmv
from mmvdist.sampling.chains.whole import jit_small_loops

RUNS, DRAWS, WARMUP = 300, 7, 3
VECTORS, MEASURED, UNKNOWNS, NOISE = 2, 4, 5, 0.1

PRIORS = {
    "inverse gamma": (mmv.GeneralizedGamma(-1, 1.5, 0.5), lambda g, n: 0.5 / g.gamma(1.5, size=n)),
    "gamma": (mmv.GeneralizedGamma(1, 0.6, 2.0), lambda g, n: 2 * g.gamma(0.6, size=n)),
    "r = 1/2": (mmv.GeneralizedGamma(0.5, 2, 0.3), lambda g, n: 0.3 * g.gamma(2, size=n) ** 2),
    "r = -1/2": (mmv.GeneralizedGamma(-0.5, 2, 0.3), lambda g, n: 0.3 / g.gamma(2, size=n) ** 2),
    "precision": (mmv.GammaPrecision(2, 3.0), lambda g, n: 3 * g.gamma(2, size=n)),
    "horseshoe": (mmv.Horseshoe(0.7), lambda g, n: (0.7 * g.standard_cauchy(n)) ** 2),
}


class Sabotaged(Hierarchy):
    """With a factor other than 1, θ given x sees the wrong energy."""

    factor: Any

    def draw_local(self, state, energy, uniform):
        return super().draw_local(state, self.factor * energy, uniform)


def chains(model, data, keys, thin):
    def one(inputs):
        y, key = inputs
        group = replace(model.group, y=y, back=model.group.adjoint(y))
        kernel = mmv.sampling.Gibbs(replace(model, group=group))

        def keep(state, _):
            state = jax.lax.fori_loop(0, thin, lambda _, s: kernel.sample(s, (), {}), state)
            return state, state.z

        return jax.lax.scan(keep, kernel.init(key, 0), length=WARMUP + DRAWS)[1]

    return jax.tree.map(lambda a: a[:, -DRAWS:], jax.lax.map(one, (data, keys)))


def posteriors(model, data, factor=1.0, thin=2):
    own = {field.name: getattr(model.hierarchy, field.name) for field in fields(Hierarchy)}
    tested = replace(model, hierarchy=Sabotaged(**own, factor=factor))
    keys = np.random.default_rng(1).integers(2**32, size=(RUNS, 2), dtype=np.uint32)
    with jax.enable_x64():
        z = jit_small_loops(chains)(tested, data, keys, thin)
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
    draws = posteriors(model, y, factor)
    # Separate margins would miss a θ that has lost touch with its x.
    draws["fit"] = (draws["x"] ** 2).sum(2) / draws["theta"] ** (-1 if name == "precision" else 1)
    return least_p_value({"x": x, "theta": theta, "fit": (x**2).sum(1) / variance}, draws)


@pytest.mark.parametrize("name", PRIORS)
def test_each_prior_is_calibrated(name):
    assert calibration(name) > 0.01


@pytest.mark.parametrize("name", ["inverse gamma", "gamma", "precision", "horseshoe"])
def test_a_broken_conditional_is_caught(name):
    assert calibration(name, factor=2.0) < 1e-6


def test_complex_vectors_with_own_operators_and_unknown_scale_and_noise_are_calibrated():
    rng = np.random.default_rng(2)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    forwards = normal(VECTORS, MEASURED, UNKNOWNS)
    model = mmv.sampling.model(mmv.Problem(normal(VECTORS, MEASURED), list(forwards)))
    # The log-normal priors of the two levels are centred by the data that the model was built on.
    model = replace(model, hierarchy=replace(model.hierarchy, floor=1e-14, noise_spread=SPREAD))
    scale = model.hierarchy.unit * np.exp(SPREAD * rng.normal(size=RUNS))
    noise = np.exp(model.hierarchy.noise_centre + SPREAD * rng.normal(size=RUNS))
    theta = scale[:, None] / rng.gamma(1.0, size=(RUNS, UNKNOWNS))
    x = np.sqrt(theta)[:, None] * normal(RUNS, VECTORS, UNKNOWNS)
    y = np.einsum("lmn,rln->rlm", forwards, x)
    y += np.sqrt(noise)[:, None, None] * normal(RUNS, VECTORS, MEASURED)
    truths = {"x": np.stack([x.real, x.imag], -1), "theta": theta}
    truths |= {"vartheta": scale, "noise_variance": noise}
    assert least_p_value(truths, posteriors(model, y, thin=8)) > 0.01

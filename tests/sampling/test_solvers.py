"""Each exact solver's density with x integrated out, against that of the data in plain NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import on_device
from mmvdist.sampling.solvers.banded import BandedSolver
from mmvdist.sampling.solvers.data_space import DataSpaceSolver
from mmvdist.sampling.solvers.dense import DenseSolver

SIZE, NOISE = 6, 0.2


def blur(side):
    return ops.Convolution(jnp.stack([side, 1.0, side / 2]), SIZE)


def expected(y, theta, covariance, correlation, side):
    """The log density of y and log θ, given all else."""
    forward = np.eye(SIZE) + side * np.eye(SIZE, k=1) + side / 2 * np.eye(SIZE, k=-1)
    of_noise = NOISE * np.kron(np.eye(2), linalg.toeplitz(correlation ** np.arange(SIZE)))
    total, measured = (
        np.kron(covariance, forward * theta @ forward.T) + of_noise,
        ~np.isnan(y).ravel(),
    )
    of_data = stats.multivariate_normal.logpdf(
        y.ravel()[measured], cov=total[measured][:, measured]
    )
    of_theta = np.sum(stats.invgamma.logpdf(theta, 2, scale=0.5) + np.log(theta))
    return of_data + of_theta


@pytest.mark.parametrize(
    ("solver", "has_gap"),
    [("dense", False), ("dense", True), ("banded", False), ("banded", True), ("data space", False)],
)
def test_the_marginal_density(solver, has_gap):
    """Without a gap the covariance rotates the vectors, and with one it stacks them."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, SIZE))
    y[0, -1] = np.nan if has_gap else 1.0
    y[1, :1] = np.nan if has_gap else 1.0
    forward = ops.Parametric(blur, 0.3, 0.1)
    problem = mmv.Problem(y, forward, None, NOISE, skipna=has_gap, noise_model="autoregressive")
    gaps = []
    with jax.enable_x64():
        prior = mmv.GeneralizedGamma(-1, 2, 0.5)
        model = on_device(mmv.sampling.model(problem, prior, group_covariance="learn"))
        if solver == "banded":
            log_marginal = partial(BandedSolver.of(model).log_marginal, model)
        else:
            compiled = DenseSolver() if solver == "dense" else DataSpaceSolver()
            log_marginal = partial(jax.jit(compiled.log_marginal), model)
        for _ in range(3):
            latent = {
                name: rng.normal(size=law.shape()) for name, law in model.latent_priors().items()
            }
            draw = Draw(rng.normal(size=SIZE), 0.0, 0.0, latent=latent)
            pivots, (coupling,) = np.exp(latent["latent_pivots"]), latent["latent_couplings"][0]
            factor = np.array([[pivots[0] ** 0.5, 0], [coupling, pivots[1] ** 0.5]])
            correlation = 0.99 * special.erf(latent["latent_correlation"] / 2**0.5)
            side = 0.3 + 0.1 * latent["latent_parameters"].item()
            normal = np.r_[
                coupling, latent["latent_correlation"], latent["latent_parameters"].item()
            ]
            of_latent = (
                np.sum(stats.chi2.logpdf(pivots, [4, 3]) + np.log(pivots)) - normal @ normal / 2
            )
            covariance = np.linalg.inv(factor @ factor.T)
            wanted = (
                expected(y, 0.5 * np.exp(draw.log_t), covariance, correlation, side) + of_latent
            )
            gaps.append(float(log_marginal(draw)) - wanted)
    assert np.ptp(gaps) < 1e-5

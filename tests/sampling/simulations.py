"""Problems whose unknowns are drawn from their priors, in NumPy and by the manual's densities.

`ranks` samples each one's posterior, and says where the truth lies among the draws. The tests and
`benchmarks/sampling_calibration.py` share it.
"""

from functools import partial

import numpy as np
import xarray as xr
from numpyro.distributions import LogNormal
from scipy import signal, special

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.sampling.chains import kernels
from mmvdist.sampling.chains.matrix_free import GibbsRounds
from mmvdist.sampling.chains.observations import ProblemChains, WholeChains
from mmvdist.sampling.chains.whole import KernelChain
from mmvdist.sampling.moves.edges import Edges
from mmvdist.sampling.plan import Plan
from mmvdist.sampling.posterior.target import Target
from mmvdist.sampling.results import run_chains
from mmvdist.sampling.solvers.data_space import DataSpaceSolver
from mmvdist.sampling.solvers.dense import DenseSolver
from mmvdist.sampling.solvers.iterative import IterativeSolver

VECTORS, UNKNOWNS, MEASURED = 2, 12, 8
SCALE, NOISE = (0.0, 1.0), (-2.0, 1.0)  # the means and deviations of their logarithms

# Each prior, the name of its scale, and a draw of θ given that. GammaPrecision's θ is a precision.
PRIORS = {
    "GeneralizedGamma": (
        partial(mmv.GeneralizedGamma, -1, 1),
        "vartheta",
        lambda rng, scale, size: scale / rng.gamma(1, size=size),
    ),
    "GammaPrecision": (
        partial(mmv.GammaPrecision, 2),
        "vartheta",
        lambda rng, scale, size: scale * rng.gamma(2, size=size),
    ),
    "Horseshoe": (
        mmv.Horseshoe,
        "tau",
        lambda rng, tau, size: (tau * rng.standard_cauchy(size)) ** 2,
    ),
    "Laplace": (
        mmv.Laplace,
        "tau",
        lambda rng, tau, size: 2 / tau**2 * rng.gamma((VECTORS + 1) / 2, size=size),
    ),
    "StudentT": (
        partial(mmv.StudentT, 3),
        "tau",
        lambda rng, tau, size: 3 / (2 * tau) / rng.gamma(3 / 2, size=size),
    ),
}


def white(rng, shape):
    return rng.normal(size=shape), {}


def student(rng, shape):
    share = 0.3 * special.expit(1.5 * rng.normal() - 2)
    spread = 9 * (1 + np.exp(2 * rng.normal() + 1))
    wild = np.sqrt(spread) * rng.standard_t(2, shape)
    noise = np.where(rng.random(shape) < share, wild, rng.normal(size=shape))
    return noise, {"outlier_share": share, "outlier_spread": spread}


def autoregressive(rng, shape):
    correlation, fresh = rng.uniform(-0.99, 0.99), rng.normal(size=shape)
    fresh[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], fresh), {"noise_correlation": correlation}


NOISES = {"white": white, "student": student, "autoregressive": autoregressive}


def with_edges(posterior):
    return kernels.compiled_on_host(IterativeSolver(), posterior, Edges.of(posterior))


KERNELS = {
    "dense": lambda posterior: kernels.CompiledGibbs(DenseSolver()),
    "banded": kernels.banded_kernel,
    "data space": lambda posterior: kernels.CompiledGibbs(DataSpaceSolver()),
    "iterative": lambda posterior: kernels.CompiledGibbs(IterativeSolver()),
    "edges": with_edges,
}
# The warm-up, the draws and their thinning, as few as leave some tens of independent ones.
SAMPLERS = {
    "dense": (100, 600, 3),
    "banded": (40, 240, 1),
    "data space": (100, 800, 4),
    "iterative": (300, 3000, 15),
    "split": (60, 540, 3),
    "NUTS": (150, 300, 1),
}


class Named(KernelChain):
    """A chain with one of the `KERNELS`, whatever the problem's size."""

    name: str

    def _kernel(self, info, posterior):
        return KERNELS[self.name](posterior)

    def _block(self, info):
        return max(self.plan.kept, self.plan.warmup)


def sample_by(sampler, problem, prior, warmup, draws, thin, chains=1, **model):
    problem, target = Target.posed(problem, prior, model.get("groups"), model.get("covariance"))
    plan = Plan.of(problem, chains, draws, warmup, thin, 0, {})
    if sampler == "split":
        return run_chains(ProblemChains(problem, plan), GibbsRounds(plan, target))
    chain = (
        KernelChain(plan, target, True)
        if sampler == "NUTS"
        else Named(plan, target, False, sampler)
    )
    return run_chains(WholeChains(problem, plan), chain)


def ranks(sampler, prior_name, noise_name, runs, lengths=None, assumed=SCALE):
    """For each variable, the share of the draws below the truth, as (run, ...).

    A banded problem is a record with gaps. Any other has a random matrix and a sparse x. The
    sampler takes the logarithm of the scale to have the `assumed` mean and deviation.
    """
    (make_prior, scale_name, draw_theta), is_record = PRIORS[prior_name], sampler == "banded"
    seed = [
        *(list(each).index(name) for each, name in ((PRIORS, prior_name), (NOISES, noise_name)))
    ]
    rng = np.random.default_rng([list(SAMPLERS).index(sampler), *seed])
    forward = np.eye(UNKNOWNS) if is_record else rng.normal(size=(MEASURED, UNKNOWNS)) / 3
    truths, data = [], []
    for _ in range(runs):
        scale, variance = rng.lognormal(*SCALE), rng.lognormal(*NOISE)
        theta = draw_theta(rng, scale, UNKNOWNS - is_record)
        deviations = theta ** (-0.5 if prior_name == "GammaPrecision" else 0.5)
        x = deviations * rng.normal(size=(VECTORS, len(theta)))
        if is_record:  # its level has a flat prior, under which any one serves
            x = np.cumsum(np.pad(x, [(0, 0), (1, 0)]), axis=1)
        noise, more = NOISES[noise_name](rng, (VECTORS, len(forward)))
        data.append(x @ forward.T + np.sqrt(variance) * noise)
        truths.append(
            {"x": x, "theta": theta, "noise_variance": variance, scale_name: scale} | more
        )
    y = xr.DataArray(data, dims=("run", "vector", "sample"))
    options = {"noise_variance": LogNormal(*NOISE), "noise_model": noise_name}
    if is_record:
        y[..., 1::3] = np.nan
        problem = mmv.Problem(y, transform=ops.Difference(UNKNOWNS), skipna=True, **options)
    else:
        problem = mmv.Problem(y, forward, **options)
    prior = make_prior(LogNormal(*assumed))
    draws = sample_by(sampler, problem, prior, *(lengths or SAMPLERS[sampler]))["posterior"]
    found = {}
    for name in truths[0]:
        below = (draws[name].values[0] < np.array([truth[name] for truth in truths])).sum(0)
        label = {"noise_variance": "noise", scale_name: "scale"}.get(name, name)
        found[label] = (below + rng.random(below.shape)) / (draws.sizes["draw"] + 1)
    return found

"""The E step of sparse Bayesian learning: the energy and the posterior variance of each row."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg import Accuracy, Gaussian, Group, change, variances
from mmvdist.methods.base import Method, Shared
from mmvdist.protocol import Max, ProblemInfo, Reply, Sum

TINY = 1e-12  # in working units, no variance falls below this


class Probed(NamedTuple):
    """The local state of a method that may use probes."""

    x: Any
    draws: Any  # (vector, probe, *shape)

    @classmethod
    def at(cls, group: Group, x: Any) -> "Probed":
        probes = 0 if group.probes is None else group.probes.back.shape[1]
        return cls(x, np.zeros((len(x), probes, *x.shape[1:]), x.dtype))


class Moments(NamedTuple):
    """Statistics of the posterior. `misfit` and `fit` are over the groups' own noise variances."""

    energy: Sum[Any]  # Σ_l |R mean_l|², one number a row
    misfit: Sum[Any]  # ‖y − F mean‖²
    change: Max[Any]
    residual: Max[Any]
    variance: Sum[Any] = None  # `Variances.rows`
    fit: Sum[Any] = None  # as in `Variances`
    explained: Sum[Any] = None  # as in `Variances`
    log_determinant: Sum[Any] = None  # of the precision, where it is exact or was asked for


@partial(jax.jit, static_argnames=("estimator", "steps"))
def e_step(
    group: Group,
    start: Probed,
    weights: Array,
    noise_factor: Any,
    accuracy: Accuracy,
    estimator: str | None,
    steps: int = 0,
    linear: Any = None,
) -> tuple[Probed, Moments]:
    """The mean, and the variances by the `estimator`: "exact", "probes", "lanczos" or None.

    `steps` counts those of Lanczos. With `linear` = b, the prior has the further factor
    exp(bᵀ R x), whose term the misfit includes.
    """
    gaussian = Gaussian.of(group, weights, noise_factor)
    right, draws = gaussian.data_term(), start.draws
    if linear is not None:
        pull = group.transform.adjoint(linear.reshape(group.transform.out_shape))
        right += pull
    if estimator == "probes":
        x, draws, residual = variances.solve_with_probes(gaussian, right, *start, accuracy)
    else:
        x, residual = gaussian.solve(right, start.x, accuracy)
    misfit = group.misfit(x).sum()
    if linear is not None:
        misfit -= 2 * noise_factor * jnp.sum(pull * x.real)
    moments = Moments(group.energy(x), misfit, change(x, start.x), residual)
    if estimator is None:
        return Probed(x, draws), moments
    if estimator == "probes":
        spread = variances.from_probes(gaussian, draws)
    else:
        spread = variances.from_deviations(group, variances.deviations(gaussian, steps))
    if estimator == "exact":
        moments = moments._replace(log_determinant=gaussian.log_determinant().sum())
    moments = moments._replace(variance=spread.rows, fit=spread.fit, explained=spread.explained)
    return Probed(x, draws), moments


def with_probes(group: Group, count: int) -> Group:
    """`group` with `count` fixed probes for each vector, or unchanged if `count` is 0."""
    return replace(group, probes=variances.random_probes(group, range(count))) if count else group


def used_measurements(noise_factor: float, moments: Moments) -> float:
    """The degrees of freedom of the fit: how many of the measurements it uses up."""
    return moments.fit / noise_factor


def em_noise_factor(info: ProblemInfo, moments: Moments) -> float:
    """The EM update of the noise: the posterior mean of the misfit, for each measurement."""
    return (moments.misfit + moments.fit) / info.measurements


def mackay_noise_factor(info: ProblemInfo, noise_factor: float, moments: Moments) -> float:
    """MacKay's update of the noise: the misfit, over the measurements that the fit left unused."""
    return moments.misfit / max(info.measurements - used_measurements(noise_factor, moments), 1.0)


class Expectation(Method):
    """A loop that learns θ and the noise from posterior moments. A subclass gives `global_step`."""

    Local = Probed

    probes: int | None = None

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        count = self.probes or (0 if info.exact else math.ceil(8 / info.components))
        return with_probes(super().prepare(info, group), count)

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        first, statistics = super().init_local(info, group, local, shared)
        return Probed.at(group, first.x), statistics

    def init_global(self, info: ProblemInfo, shared: Shared, statistics: Any) -> Shared:
        # Only an earlier stage leaves a θ, and with it an estimate of the noise.
        guessed = info.noise_variance is None and shared.theta is None
        first = super().init_global(info, shared, statistics)
        return self._shared(info, first.theta, 1e-2 if guessed else shared.noise_factor)

    def _shared(self, info: ProblemInfo, theta: np.ndarray, noise_factor: float) -> Shared:
        """The shared state for these updates of θ and the noise, with both kept above zero."""
        return Shared(np.maximum(theta, TINY), max(noise_factor, TINY))

    def _weights(self, info: ProblemInfo, theta: np.ndarray) -> np.ndarray:
        # A redundant transform's rows split the unknowns among them, or each would count twice.
        return info.leverage.astype(info.dtype) / theta

    def _variance(self, info: ProblemInfo, theta: np.ndarray, moments: Moments) -> np.ndarray:
        """Each row's posterior variance, for one real component."""
        prior = info.components / self._weights(info, theta)
        return variances.below_prior(moments.variance, moments.explained, prior) / info.components

    def _objective(self, info: ProblemInfo, shared: Any, moments: Moments) -> float | None:
        """Minus the log evidence up to a constant, if the log determinant is at hand."""
        if moments.log_determinant is None:
            return None
        weights = self._weights(info, shared.theta)
        twice = moments.misfit / shared.noise_factor + np.sum(weights * moments.energy)
        twice += moments.log_determinant + info.measurements * np.log(shared.noise_factor)
        return (twice - info.components * np.sum(info.leverage * np.log(weights))) / 2

    def local_step(self, info: ProblemInfo, group: Group, local: Probed, shared: Any) -> Reply:
        weights, accuracy = self._weights(info, shared.theta), Accuracy(1e-6, 50, 0.1)
        estimator = "exact" if group.probes is None else "probes"
        return e_step(group, local, weights, shared.noise_factor, accuracy, estimator)

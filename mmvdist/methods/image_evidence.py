"""Expectation-maximisation under `ImagePrior`: what `solve` runs for it.

A round steers the framelet by the last round's image, takes a few CG steps for the mean and for one
probe, and learns the weights and the noise level from them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from mmvdist.checks.sparsity import noise_doubts
from mmvdist.errors import InputError
from mmvdist.linalg import Accuracy, Group, change, compiled
from mmvdist.linalg.smooth_fit import by_differences, smooth_fit
from mmvdist.methods import cpu, held_out, results
from mmvdist.methods.evidence.expectation import (
    Moments,
    Probed,
    e_step,
    mackay_noise_factor,
    used_measurements,
    with_probes,
)
from mmvdist.methods.held_out import CrossValidated, Misses
from mmvdist.methods.presenter import presenter_of
from mmvdist.operators import framelet
from mmvdist.priors import image
from mmvdist.priors.image import ImagePrior
from mmvdist.problem.definition import Problem
from mmvdist.protocol import Max, ProblemInfo, Reply, Result, Round, Stage, Sum
from mmvdist.uncertainty.spread import Spread

DRAW_ACCURACY = Accuracy(1e-2, 300)  # of the draws behind the error bars
# A scan has converged too once a round changes it by this share of its noise, within this many
# times the method's tolerance.
SHARE_OF_NOISE, MOST_SLACK = 1 / 30, 3
MOMENTUM_ROUNDS = 25  # later, momentum can keep an oscillation going
FLOOR = 1e-6  # of the variances and the noise level, in units of the first guess at the noise
QUIET = 1e-9  # in working units, an unknown noise variance stays above this
EXACT = 1e3 * QUIET  # below this, the data count as exact
# A noise level that is given as a bound may grow to this many times that. More would be a fault of
# the model, and to take it for noise would wipe out detail.
CEILING = 2.0


class Pace(NamedTuple):
    """How far a round goes. The weights move anyway, so its solves only cut the residual."""

    steps: tuple[int, int]  # of CG, at most: for the mean and for the probe
    reduction: float  # of the residual, at which CG stops sooner
    momentum: float  # the share of the last round's move by which a solve starts ahead
    tolerance: float  # the default


class Local(NamedTuple):
    x: Any
    last_x: Any
    draws: Any  # (vector, 1, ...): the draw of the probe


class Shared(NamedTuple):
    weights: Any  # (band, ..., *shape)
    normal: Any  # (2, *shape): the direction across the edges
    noise_factor: float
    misses: Misses | None = None
    used: float = 0.0  # the share of the measurements that the fit uses up


class Statistics(NamedTuple):
    moments: Moments | None
    gradients: Sum[Any]  # `gradient_products`
    noise_bound: Sum[Any] = None  # at the start: that of `smooth_fit`
    needs_x: Max[bool] = True  # whether the result depends on x at all


class ImageEvidence(CrossValidated, kind="ImageEvidence"):
    """What `solve` runs for `ImagePrior` if the vectors share their variances and nothing else."""

    Local: ClassVar[Any] = Local
    Shared: ClassVar[Any] = Shared
    _ignores_offsets = True
    _couples: ClassVar[bool] = False  # whether the prior couples the vectors of a group
    _pace: ClassVar[Pace] = Pace((10, 3), 0.2, 0.6, 2.5e-3)
    _pace_of_scans: ClassVar[Pace] = Pace((10, 2), 0.2, 0.6, 2.5e-3)

    prior: ImagePrior

    def pose(self, problem: Problem) -> Problem:
        shape = self.prior.shape or problem.shape
        if len(shape) not in (2, 3):
            raise InputError(
                f"ImagePrior needs images or volumes, and the signals have shape {shape}: if they "
                "are flattened images, give their shape, as in ImagePrior(shape=(128, 128))"
            )
        return problem.as_images(shape, in_windows=self.prior._couples(problem.vectors))

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        method = self._on_device(info)
        folds = method._fold_stages(info) if info.options.std else []
        return [info.stage(method, self._tolerance(info), 100), *folds]

    def _on_device(self, info: ProblemInfo) -> "ImageEvidence":
        """This method, or its twin that is quicker on a CPU."""
        if not cpu.suits(info):
            return self
        from mmvdist.methods.cpu import rounds  # Numba is slow to import

        return (rounds.SeriesOnCpu if self._couples else rounds.ImageOnCpu)(self.prior)

    def _paced(self, info: ProblemInfo) -> Pace:
        return self._pace_of_scans if info.noise_is_bound else self._pace

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        return Accuracy(1e-6, np.array(self._paced(info).steps), self._paced(info).reduction)

    def _momentum(self, info: ProblemInfo) -> float:
        return self._paced(info).momentum if 1 < info.round < MOMENTUM_ROUNDS else 0.0

    def _tolerance(self, info: ProblemInfo) -> float:
        # In working units the data have a mean square of 1.
        noise = math.sqrt(info.noise_variance or 0) if info.noise_is_bound else 0
        least = self._paced(info).tolerance
        return min(max(least, SHARE_OF_NOISE * noise), MOST_SLACK * least)

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return with_probes(image.on_framelet(group), 1)

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        x, bound = self._start(info, group)
        energy, gradients = self._guess(group, x)
        first = Local(x, x, np.zeros_like(x)[:, None])
        return first, Statistics(Moments(energy, None, None, None), gradients, bound)

    def _guess(self, group: Group, x: Any) -> tuple[Any, Any]:
        return _guess(group, x)

    def _start(self, info: ProblemInfo, group: Group) -> tuple[Array, Any]:
        """The first x, and any `noise_bound`. For a scan, the zero-filled image is good enough."""
        if group.presenter:
            return compiled.backproject(group), None
        return smooth_fit(group, by_differences)

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        energy, factor = statistics.moments.energy, self._first_noise_factor(info, statistics)
        variance = image.band_shares(energy) * (info.noise_variance or factor) * info.group_vectors
        variance = np.broadcast_to(variance, energy.shape)
        weights, normal = self._weights(info, energy, variance, statistics.gradients)
        return Shared(weights, normal, factor)

    def _first_noise_factor(self, info: ProblemInfo, statistics: Statistics) -> float:
        if info.noise_variance:
            return 1.0
        return max(statistics.noise_bound / info.group_vectors, QUIET)

    def _next_noise_factor(self, info: ProblemInfo, factor: float, moments: Moments) -> float:
        if info.noise_is_bound:
            return min(max(mackay_noise_factor(info, factor, moments), FLOOR), CEILING)
        if info.noise_variance is None:
            return max(mackay_noise_factor(info, factor, moments), factor / 2, QUIET)
        return factor

    def _floor(self, info: ProblemInfo) -> float:
        return FLOOR * info.noise_variance if info.noise_variance else QUIET

    def _weights(self, info: ProblemInfo, energy: Any, variance: Any, gradients: Any) -> Any:
        sums, floor = (energy, variance, gradients), self._floor(info)
        return image.learn_weights(*sums, info.group_vectors, floor, info.nearly_real)

    def local_step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        local, statistics = self._step(info, group, local, shared)
        return local, statistics._replace(needs_x=presenter_of(group).needs_x(group))

    def _step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        return _step(group, local, shared, self._momentum(info), self._accuracy(info))

    def global_step(self, info: ProblemInfo, shared: Any, statistics: Any) -> tuple[Any, Round]:
        moments = statistics.moments
        factor = self._next_noise_factor(info, shared.noise_factor, moments)
        used = float(used_measurements(shared.noise_factor, moments) / info.measurements)
        weights, normal = self._weights(
            info, moments.energy, moments.variance, statistics.gradients
        )
        return Shared(weights, normal, factor, used=used), self._record(statistics)

    def _record(self, statistics: Any) -> Round:
        moments = statistics.moments
        return Round(moments.change if statistics.needs_x else 0.0, None, moments.residual)

    def _widening(self, shared: Any) -> np.ndarray | None:
        # Error bars come from the variances without the gain, and are never narrower than with it.
        return held_out.widening(shared.misses, least=image.GAIN**-0.5)

    def _spread(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Spread:
        group, weights = image.turned(group, shared.normal), shared.weights / image.GAIN
        return Spread(group, weights, shared.noise_factor, DRAW_ACCURACY, self._widening(shared))

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        return self._on_device(info)._result(info, replace(group, fold=None), local, shared)

    def _result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        spread = self._spread(info, group, local, shared) if info.options.std else None
        result = results.presented(info, group, group.signal(local.x), shared.noise_factor, spread)
        if np.asarray(group.index)[0] != 0:  # the group with the first vector adds the rest
            return result
        # With fewer measurements than unknowns, the gaps cause most of the error, not the noise.
        is_noisy = info.measurements >= info.unknowns and shared.noise_factor > EXACT
        if info.noise_variance is None and is_noisy:
            result = result._replace(doubts=(*result.doubts, *noise_doubts(shared.used)))
        # A worker writes θ, since only workers know how a scan's grid is cropped.
        bands = (image.band_shares(shared.weights) / shared.weights).reshape(9, -1, *group.shape)
        theta, presenter = results.as_variance(info, bands.sum(1)), presenter_of(group)
        return result.adding(
            theta=presenter.on_grid(info, ("theta_band",), theta),
            theta_image=presenter.on_grid(info, (), theta[1:].sum(0)),
        )

    def global_result(self, info: ProblemInfo, shared: Any, statistics: None) -> Result:
        return Result(warnings=held_out.warnings(shared.misses, info.shape)).adding(
            method="Evidence",
            prior=self.prior._kind,
            smoothing=image.SMOOTHING,
            gain=image.GAIN,
            noise_variance=results.noise_variance(info, shared.noise_factor),
        )


@jax.jit
def _guess(group: Group, x: Array) -> tuple[Array, Array]:
    """The energy of `x` in the framelet that it steers, and its gradients."""
    gradients = image.gradient_products(x, group.shape)
    normal = framelet.normal_of(image.structure_tensor(gradients))
    return image.turned(group, normal).energy(x), gradients


@jax.jit
def _step(
    group: Group, local: Local, shared: Shared, momentum: Any, accuracy: Accuracy
) -> tuple[Local, Statistics]:
    group = image.turned(group, shared.normal)
    ahead = Probed(local.x + momentum * (local.x - local.last_x), local.draws)
    weights, factor = shared.weights, shared.noise_factor
    (x, draws), moments = e_step(group, ahead, weights, factor, accuracy, "probes")
    moments = moments._replace(change=change(x, local.x), explained=None)
    return Local(x, local.x, draws), Statistics(moments, image.gradient_products(x, group.shape))

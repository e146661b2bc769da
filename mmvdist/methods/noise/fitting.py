"""Rounds that learn the noise's model along with θ and the noise level.

Each is a round of the stage that finds the noise level, on data that the present model has made
white. The model is then learned anew from the residuals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import along_axis
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo, Reply, Round, State
from mmvdist.methods import reweighting
from mmvdist.methods.base import Rounds
from mmvdist.methods.noise.examination import Examination, examine
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.expectation import Expectation
from mmvdist.methods.selection.noise_level import NoiseLevel
from mmvdist.noise import autoregression, outliers
from mmvdist.noise.autoregression import Neighbours
from mmvdist.noise.model import NoiseModel
from mmvdist.noise.outliers import OutlierSums
from mmvdist.reductions import ABSENT, DriverOnly, Sum

FIRST_NOISE = 0.5  # of the data's power
STIFFNESS = 0.03  # multiplies the first θ, so that the first fits cannot bend to the noise


class Local(NamedTuple):
    fit: reweighting.Local
    weights: NDArray  # this and the next have one number for each measurement
    outlier_probability: NDArray


class Shared(NamedTuple):
    fit: selecting.Shared
    model: NoiseModel = NoiseModel()
    leftover: DriverOnly[float] = 0.0  # the correlation of neighbours, once they are whitened
    white: DriverOnly[selecting.Shared] = ABSENT  # the fit under white noise, if there was one
    other: DriverOnly[selecting.Shared] = ABSENT  # one that a stage sets aside for later


class Statistics(NamedTuple):
    moments: Moments
    outliers: OutlierSums
    neighbours: Neighbours
    whitened_neighbours: Neighbours
    log_jacobian: Sum[float]  # of the whitening


class NoiseFit(Rounds):
    """Fits the noise model that is `wanted`, from a stiff start and a high noise level."""

    Local, Shared = Local, Shared

    wanted: str

    def _rounds(self, info: ProblemInfo) -> Expectation:
        return selecting.Trial(FIRST_NOISE) if selecting.selects(info) else NoiseLevel()

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return self._rounds(info).prepare(info, group)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        fit, first = self._rounds(info).init_local(info, group, None, None)
        return Local(fit, np.ones(group.y.shape), np.zeros(group.y.shape)), first

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> Shared:
        fit = self._rounds(info).init_global(info, None, first)
        if not info.in_data_space:  # there the first θ owes nothing to the data
            fit = fit._replace(theta=np.full_like(fit.theta, STIFFNESS * fit.theta.mean()))
        level = FIRST_NOISE / (info.noise_variance or 1.0)
        return Shared(fit._replace(noise_factor=level, ceiling=math.inf))

    def local_step(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        model, y = shared.model, np.asarray(group.y)
        whitening = model.whitening(local.weights)
        white = self.prepare(info, group.whitened(whitening)) if whitening else group
        found = examine(self._rounds(info), info, white, local.fit, shared.fit)

        variances = shared.fit.noise_factor * np.asarray(group.noise_variance, float)
        unit, measured = along_axis(variances**-0.5, 0, y.ndim), group.measured()
        noise = unit * (y - group.fitted(found.x))
        white_noise = unit * (np.asarray(white.y) - white.fitted(found.x)) if whitening else noise
        weights = local.weights if model.has_outliers else np.ones(())
        shares = _residual_shares(found, group, weights, shared.fit.noise_factor)
        probability, weights, sums = outliers.judge(
            model.outliers, white_noise, shares, weights, measured
        )
        sound = measured & (probability < 0.5)
        statistics = Statistics(
            found.moments,
            sums,
            autoregression.neighbours(sound, noise, unit * group.fitted(found.deviation)),
            autoregression.neighbours(sound, white_noise),
            whitening.log_jacobian(measured, y) if whitening else 0.0,
        )
        return Local(found.local, weights, probability), statistics

    def global_step(
        self, info: ProblemInfo, shared: Shared, sums: Statistics
    ) -> tuple[Shared, Round]:
        # A level that is known is reached from above too. At once, all would seem to be outliers.
        falling = replace(info.noise, most=math.inf, largest_step=2.0)
        fit, record = self._rounds(info).global_step(
            replace(info, noise=falling), shared.fit, sums.moments
        )
        if fit.selection is not None:
            cost = fit.selection.cost + cost_of_whitening(shared.model, sums)
            fit = fit._replace(selection=fit.selection._replace(cost=cost))
        model = NoiseModel.learned(self.wanted, sums.outliers, sums.neighbours)
        leftover, _ = autoregression.learn(sums.whitened_neighbours)
        change = max(record.change, abs(model.correlation - shared.model.correlation))
        updated = shared._replace(fit=fit, model=model, leftover=leftover)
        return updated, Round(change, final=record.final and model.name == shared.model.name)


def cost_of_whitening(model: NoiseModel, sums: Statistics) -> float:
    """What turns minus the log evidence of the whitened data into that of the data themselves."""
    return -sums.log_jacobian - (sums.outliers.correction if model.has_outliers else 0.0)


def _residual_shares(
    found: Examination, group: Group, weights: NDArray, noise_factor: float
) -> NDArray:
    """Those that were found, or else those of a fit that is equally uncertain everywhere."""
    if found.shares is not None:
        return found.shares
    used = min(found.moments.used(noise_factor) / float(np.sum(group.counts)), 0.9)
    return 1 / (1 + weights * used / (1 - used))

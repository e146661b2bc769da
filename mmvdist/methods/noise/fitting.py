"""Rounds that learn the noise's model along with θ and the noise level.

Each is a round of the stage that finds the noise level, on data that the present model has made
white. The model is then learned anew from the residuals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo, Reply, Round, State
from mmvdist.methods import reweighting
from mmvdist.methods.base import Rounds
from mmvdist.methods.noise.examination import examine
from mmvdist.methods.noise.judging import Measurements, NoiseSums, judge
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.expectation import Expectation
from mmvdist.methods.selection.noise_level import NoiseLevel
from mmvdist.noise import autoregression
from mmvdist.noise.model import NoiseModel
from mmvdist.reductions import ABSENT, DriverOnly

FIRST_NOISE = 0.5  # of the data's power
STIFFNESS = 0.03  # multiplies the first θ, so that the first fits cannot bend to the noise


class NoiseLocal(NamedTuple):
    fit: reweighting.Local
    measurements: Measurements


class NoiseShared(NamedTuple):
    fit: selecting.Shared
    model: NoiseModel = NoiseModel()
    leftover: DriverOnly[float] = 0.0  # the correlation of neighbours, once they are whitened
    white: DriverOnly[selecting.Shared] = ABSENT  # the fit under white noise, if there was one
    other: DriverOnly[selecting.Shared] = ABSENT  # one that a stage sets aside for later


class Statistics(NamedTuple):
    moments: Moments
    noise: NoiseSums


class NoiseFit(Rounds):
    """Fits the noise model that is `wanted`, from a stiff start and a high noise level."""

    Local, Shared = NoiseLocal, NoiseShared

    wanted: str

    def _rounds(self, info: ProblemInfo) -> Expectation:
        return selecting.Trial(FIRST_NOISE) if selecting.selects(info) else NoiseLevel()

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return self._rounds(info).prepare(info, group)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        fit, first = self._rounds(info).init_local(info, group, None, None)
        return NoiseLocal(fit, Measurements.all_sound(group)), first

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> NoiseShared:
        fit = self._rounds(info).init_global(info, None, first)
        if not info.in_data_space:  # there the first θ owes nothing to the data
            fit = fit._replace(theta=np.full_like(fit.theta, STIFFNESS * fit.theta.mean()))
        return NoiseShared(fit._replace(noise_factor=first_noise(info), ceiling=math.inf))

    def local_step(
        self, info: ProblemInfo, group: Group, local: NoiseLocal, shared: NoiseShared
    ) -> Reply:
        model, last = shared.model, local.measurements
        whitening = model.whitening(last.weights)
        white = self.prepare(info, group.whitened(whitening)) if whitening else group
        found, fit = examine(self._rounds(info), info, white, local.fit, shared.fit)
        judged, sums = judge(group, white, fit, model, last, shared.fit.noise_factor)
        return NoiseLocal(found, judged), Statistics(fit.moments, sums)

    def global_step(
        self, info: ProblemInfo, shared: NoiseShared, sums: Statistics
    ) -> tuple[NoiseShared, Round]:
        fit, record = self._rounds(info).global_step(
            with_falling_noise(info), shared.fit, sums.moments
        )
        if fit.selection is not None:
            cost = fit.selection.cost + sums.noise.cost(shared.model)
            fit = fit._replace(selection=fit.selection._replace(cost=cost))
        model = NoiseModel.learned(self.wanted, sums.noise.outliers, sums.noise.neighbours)
        leftover, _ = autoregression.learn(sums.noise.whitened_neighbours)
        change = max(record.change, abs(model.correlation - shared.model.correlation))
        updated = shared._replace(fit=fit, model=model, leftover=leftover)
        return updated, Round(change, final=record.final and model.name == shared.model.name)


def first_noise(info: ProblemInfo) -> float:
    return FIRST_NOISE / (info.noise_variance or 1.0)


def with_falling_noise(info: ProblemInfo) -> ProblemInfo:
    """A level that is known is reached from above too. At once, all would seem to be outliers."""
    return replace(info, noise=replace(info.noise, most=math.inf, largest_step=2.0))

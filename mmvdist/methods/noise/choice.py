"""The stages that find a problem's noise model.

A model that the user names is fitted before any method's own stages. Under "auto" it competes with
the fit under white noise.
"""

import numpy as np

from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import (
    ProblemInfo,
    Reply,
    Round,
    Stage,
    State,
)
from mmvdist.methods.base import Rounds
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.methods.noise.fitting import NoiseFit, NoiseLocal, NoiseShared, Statistics
from mmvdist.methods.noise.images import ImageNoiseFit
from mmvdist.methods.noise.verdict import Adoption, can_wander, is_signal
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.expectation import TINY, objective


def named_stages(method: Rounds, info: ProblemInfo) -> list[Stage]:
    """Those that fit the model which the user has named, before the `method` runs."""
    if isinstance(method, ImageEvidence):
        return [Stage(ImageNoiseFit(info.noise.model, method), 3e-3, 40, True), _adopting()]
    return [_fitting(info, NoiseFit(info.noise.model)), _adopting()]


def choosing_stages(info: ProblemInfo) -> list[Stage]:
    """Those that follow a fit under white noise, and leave that fit or a better one."""
    if info.noise.model != "auto" or not info.noise.is_learned or info.coupled:
        return []
    contests = Challenge("auto"), DenseSignal("student"), WithoutCorrelation("student")
    return [*(_fitting(info, contest) for contest in contests), _adopting()]


def _fitting(info: ProblemInfo, rounds: NoiseFit) -> Stage:
    if selecting.selects(info):
        return Stage(rounds, 3e-3, 150, preliminary=True, least_rounds=1)
    return Stage(rounds, 1e-3, 60, preliminary=True, least_rounds=1)


def _adopting() -> Stage:
    return Stage(Adoption(), None, 1, preliminary=True)


class Challenge(NoiseFit):
    """The fit with outliers and correlation, as far as they are clear.

    A record can take up either fault into its signal, and leave clean residuals. Any other
    problem is tried only if the white fit's residuals show a fault.
    """

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> NoiseShared:
        start = super().init_global(info, shared, first)
        white: State = selecting.better_start(shared)
        if info.banded or can_wander(info):
            return start._replace(white=white)
        return NoiseShared(white, white=white, other=start.fit)

    def global_step(
        self, info: ProblemInfo, shared: NoiseShared, sums: Statistics
    ) -> tuple[NoiseShared, Round]:
        updated, record = super().global_step(info, shared, sums)
        if shared.other is None:
            return updated, record
        is_sound = updated.model.name == "white"
        return NoiseShared(shared.other, white=shared.white), Round(final=is_sound)


class DenseSignal(NoiseFit):
    """Whether correlated noise is better explained as signal, with one variance for all rows.

    The weights of the outliers stay as they are. The cost of this fit ends up in `fit`.
    """

    def _is_needed(self, info: ProblemInfo, shared: NoiseShared) -> bool:
        return bool(shared.model.correlation)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        return local, super().init_local(info, group, local, shared)[1]

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> NoiseShared:
        theta = np.full_like(shared.fit.theta, shared.white.theta.mean())
        dense = shared.fit._replace(theta=theta, noise_factor=shared.white.noise_factor)
        return shared._replace(fit=dense, other=shared.fit)

    def local_step(
        self, info: ProblemInfo, group: Group, local: NoiseLocal, shared: NoiseShared
    ) -> Reply:
        uncorrelated = shared._replace(model=shared.model._replace(correlation=0.0))
        found, statistics = super().local_step(info, group, local, uncorrelated)
        return local._replace(fit=found.fit), statistics

    def global_step(
        self, info: ProblemInfo, shared: NoiseShared, sums: Statistics
    ) -> tuple[NoiseShared, Round]:
        """MacKay's rule, for θ and for the noise."""
        fit, moments = shared.fit, sums.moments
        cost = objective(info, fit, moments) + sums.noise.cost(shared.model)
        used = moments.used(fit.noise_factor)
        theta = np.full_like(fit.theta, max(np.sum(moments.energy) / max(used, TINY), TINY))
        factor = info.noise.learn(fit.noise_factor, moments.misfit, info.measurements - used)
        selection = fit.selection._replace(cost=cost)
        updated = fit._replace(theta=theta, noise_factor=factor, selection=selection)
        is_settled = info.round > 0 and fit.selection.cost - cost < 0.1
        return shared._replace(fit=updated), Round(final=is_settled)


class WithoutCorrelation(NoiseFit):
    """The fit with outliers alone, if the correlation has turned out to be signal."""

    def _is_needed(self, info: ProblemInfo, shared: NoiseShared) -> bool:
        return shared.model.has_outliers and is_signal(info, shared)

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> NoiseShared:
        return super().init_global(info, shared, first)._replace(white=shared.white)

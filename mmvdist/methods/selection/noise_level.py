"""The noise level, for methods that need it before they start."""

import math

import numpy as np

from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.smooth_fit import by_transform, smooth_fit
from mmvdist.messages import ProblemInfo, Reply, Round, Stage, State
from mmvdist.methods.selection import expectation
from mmvdist.methods.selection.expectation import FIRST_NOISE, TINY, Expectation
from mmvdist.methods.selection.selecting import Shared, selecting_stages, selects


def noise_stages(info: ProblemInfo) -> list[Stage]:
    """The stages that estimate the noise level, if that is unknown."""
    if not info.noise.is_learned:
        return []
    if selects(info):
        return selecting_stages(info)
    return [Stage(NoiseLevel(), None, 60 if info.exact else 30, preliminary=True)]


class NoiseLevel(Expectation):
    """Rounds that leave an estimate of the noise in `shared.noise_factor`, if `selects` is false.

    A MAP estimate cannot find the noise level: it can always fit the data better, and drive the
    level to zero. The evidence counts the degrees of freedom that the fit has used up. But with
    more rows than measurements it too can pass off noise as small variances in all rows, so here a
    row keeps its variance only if it stands out.
    """

    Shared = Shared

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        """The first misfit is that of a smooth fit, which bounds the noise."""
        first, moments = super().init_local(info, group, local, shared)
        return first, moments._replace(misfit=smooth_fit(group, by_transform)[1])

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> State:
        ceiling = max(float(first.misfit) / info.group_vectors, TINY)
        return Shared(self._first_theta(info, first), min(FIRST_NOISE, ceiling), ceiling=ceiling)

    def global_step(
        self, info: ProblemInfo, shared: State, moments: Moments
    ) -> tuple[State, Round]:
        theta, factor, ceiling = shared.theta, shared.noise_factor, shared.ceiling
        unused = info.measurements - moments.used(factor)
        if unused > 0.1 * info.measurements:
            factor = min(info.noise.learn(factor, moments.misfit, unused), factor * 1.2)
        else:  # MacKay's rule would divide by the few unused measurements, which are uncertain.
            factor = expectation.em_noise_factor(info, moments)
        prior = 1 / expectation.weights_of(info, theta)
        variances = expectation.row_variances(info, theta, moments)
        explained = np.maximum(prior - variances, 1e-6 * prior)
        # Under noise alone, energy / explained is χ² with `components` degrees of freedom.
        threshold = info.components + 2 * math.sqrt(2 * info.components)
        growth = np.sqrt(moments.energy / (threshold * explained)).clip(max=2)
        theta = np.maximum(theta * growth, TINY)
        return Shared(theta, min(factor, ceiling), ceiling=ceiling), Round(moments.change)

"""The noise level, for methods that need it before they start."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmvdist.linalg import Group
from mmvdist.linalg.smooth_fit import by_transform, smooth_fit
from mmvdist.methods.evidence.expectation import (
    TINY,
    Expectation,
    Moments,
    em_noise_factor,
    mackay_noise_factor,
    used_measurements,
)
from mmvdist.methods.evidence.selection import selecting_stages, selects
from mmvdist.protocol import ProblemInfo, Reply, Round, Stage, Sum


def noise_stages(info: ProblemInfo) -> list[Stage]:
    """The stages that estimate the noise level, if that is unknown."""
    if info.noise_variance is not None:
        return []
    if selects(info):
        return selecting_stages(info)
    return [Stage(NoiseLevel(), None, 60 if info.exact else 30, preliminary=True)]


class Start(NamedTuple):
    energy: Sum[Any]
    noise_bound: Sum[Any]


class NoiseLevel(Expectation):
    """Rounds that leave an estimate of the noise in `shared.noise_factor`, if `selects` is false.

    A MAP estimate cannot find the noise level: it can always fit the data better, and drive the
    level to zero. The evidence counts the degrees of freedom that the fit has used up. But with
    more rows than measurements it too can pass off noise as small variances in all rows, so here a
    row keeps its variance only if it stands out.
    """

    class Shared(NamedTuple):
        theta: Any
        noise_factor: float
        ceiling: float | None = None  # detail that is not sparse may pass for noise up to this

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        first, statistics = super().init_local(info, group, local, shared)
        return first, Start(statistics.energy, smooth_fit(group, by_transform)[1])

    def init_global(self, info: ProblemInfo, shared: Any, start: Any) -> Any:
        theta, factor = super().init_global(info, shared, start)
        ceiling = max(start.noise_bound / info.group_vectors, TINY)
        return self.Shared(theta, min(factor, ceiling), ceiling)

    def global_step(self, info: ProblemInfo, shared: Any, moments: Moments) -> tuple[Any, Round]:
        theta, factor, ceiling = shared
        if used_measurements(factor, moments) < 0.9 * info.measurements:
            factor = min(max(mackay_noise_factor(info, factor, moments), factor / 2), factor * 1.2)
        else:  # MacKay's update would divide by the few unused measurements, which are uncertain.
            factor = em_noise_factor(info, moments)
        prior = 1 / self._weights(info, theta)
        explained = np.maximum(prior - self._variance(info, theta, moments), 1e-6 * prior)
        # Under noise alone, energy / explained is χ² with `components` degrees of freedom.
        threshold = info.components + 2 * math.sqrt(2 * info.components)
        growth = np.sqrt(moments.energy / (threshold * explained)).clip(max=2)
        theta, factor = self._shared(info, theta * growth, min(factor, ceiling or factor))
        return self.Shared(theta, factor, ceiling), Round(moments.change)

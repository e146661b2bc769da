"""The rounds of `Evidence` where it selects no rows: plain expectation-maximisation."""

from typing import Any

import numpy as np

from mmvdist.linalg import Group
from mmvdist.methods.evidence.expectation import Expectation, Moments, Probed, em_noise_factor
from mmvdist.methods.evidence.selection import Selecting
from mmvdist.methods.results import signal_result
from mmvdist.protocol import ProblemInfo, Result, Round

LEAST_NOISE = 0.75  # an unknown noise variance stays above this share of its first estimate


class Maximising(Expectation):
    """Each round sets θ to the rows' posterior second moments. Its fields are `Evidence`'s."""

    Shared = Selecting.Shared  # `Evidence` has one kind of checkpoint

    smoothing: int = 0
    gain: float = 1.0

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        least_noise = 0.0 if shared.theta is None else LEAST_NOISE * shared.noise_factor
        theta, factor = super().init_global(info, shared, statistics)
        return self.Shared(theta, factor, least_noise)

    def _shared(self, info: ProblemInfo, theta: np.ndarray, noise_factor: float) -> Any:
        for _ in range(self.smoothing):
            for axis in range(-len(info.shape), 0):
                theta = (np.roll(theta, 1, axis) + 2 * theta + np.roll(theta, -1, axis)) / 4
        return super()._shared(info, theta / self.gain, noise_factor)

    def global_step(self, info: ProblemInfo, shared: Any, moments: Moments) -> tuple[Any, Round]:
        theta = moments.energy / info.components + self._variance(info, shared.theta, moments)
        factor = shared.noise_factor
        if info.noise_variance is None:
            factor = max(em_noise_factor(info, moments), shared.least_noise)
        theta, factor = self._shared(info, theta, factor)
        record = Round(moments.change, self._objective(info, shared, moments), moments.residual)
        return shared._replace(theta=theta, noise_factor=factor), record

    def local_result(self, info: ProblemInfo, group: Group, local: Probed, shared: Any) -> Result:
        weights = self._weights(info, shared.theta)
        return signal_result(info, group, local.x, shared.noise_factor, weights)

"""The noise level, for signals that are sparse and not merely compressible."""

import math
from dataclasses import dataclass

import numpy as np

from mmvdist.methods.evidence import TINY, noise_factor
from mmvdist.methods.noise import NoiseLevel
from mmvdist.protocol import State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class SparseNoiseLevel(NoiseLevel):
    """`NoiseLevel`, in which a row keeps a variance only if it stands out from the noise.

    With more rows than measurements, a small variance in every row looks just like noise, and the
    evidence alone may end with no noise at all. The test needs exact posterior variances.
    """

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(None, 60) if summary.exact else super().stopping(summary)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        state, record = super().update(summary, shared, statistics)
        if not summary.exact or "theta" not in state:
            return state, record
        theta, count = shared["theta"], summary.components
        explained = theta - statistics["variance"] / count
        # Under noise alone, energy / explained is χ² with `count` degrees of freedom.
        bar = count + 2 * math.sqrt(2 * count)
        growth = np.sqrt(statistics["energy"] / (bar * explained.clip(1e-6 * theta)))
        noise = noise_factor(summary, shared["noise"], statistics)
        noise = max(np.clip(noise, shared["noise"] / 2, shared["noise"] * 1.2), TINY)
        return self._state(summary, (theta * growth.clip(max=2)).clip(TINY), noise), record

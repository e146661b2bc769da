"""The noise level, for methods that need it before they start."""

import math

import numpy as np

from mmvdist.methods.expectation import Expectation, noise_factor, variance_left
from mmvdist.protocol import State, Stopping, Summary


class NoiseLevel(Expectation):
    """A stage that leaves "noise", the factor on the groups' noise variances, in the shared state.

    A MAP estimate cannot find the noise level: it can always fit the data better, and drive the
    level to zero. The evidence counts the degrees of freedom that the fit has used up. But with
    more rows than measurements it too can pass off noise as small variances in all rows, so here a
    row keeps its variance only if it stands out.
    """

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(None, 60 if summary.exact else 30)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        noise, weights, count = shared["noise"], shared["weights"], summary.components
        if statistics["fit"] / noise < 0.9 * summary.measurements:
            noise = min(max(noise_factor(summary, noise, statistics), noise / 2), noise * 1.2)
        else:  # So little is unused that MacKay's update would divide errors. EM's does not.
            noise = (statistics["misfit"] + statistics["fit"]) / summary.measurements
        explained = (1 - variance_left(summary, weights, statistics)).clip(1e-6) / weights
        # Under noise alone, energy / explained is χ² with `count` degrees of freedom.
        bar = count + 2 * math.sqrt(2 * count)
        growth = np.sqrt(statistics["energy"] / (bar * explained)).clip(max=2)
        state = self._state(summary, shared["theta"] * growth, noise)
        if statistics["round"] + 1 == self.stopping(summary).max_rounds:
            state = {"noise": state["noise"]}
        return state, {"change": statistics["max_change"]}

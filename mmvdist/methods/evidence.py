"""Sparse Bayesian learning: θ and the noise level that maximise the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.methods import outputs
from mmvdist.methods.expectation import Expectation, variance_left
from mmvdist.methods.noise import NoiseLevel
from mmvdist.parameters import check_count, check_positive
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class Evidence(Expectation, Method):
    """Expectation-maximisation for a θ that all vectors share, and for the noise if it is unknown.

    Each θ is the mean, over vectors, of a coefficient's energy plus its posterior variance.

    With no more measurements than rows, small variances in all rows look just like noise, and the
    evidence would end with none. The noise level is then kept above half of a first estimate.

    Args:
        probes: How many random draws estimate the posterior variances. By default they are exact
            for small problems.
        smoothing: How many times a [1, 2, 1] filter pools each θ with its neighbours, along each
            axis of the signal. The transform must keep the signal's grid, as the identity and
            `UndecimatedWavelet` do.
        gain: Multiplies the prior's precisions. Above 1 it favours sparser signals. With either
            of these two the marginal likelihood may fall.
    """

    _: KW_ONLY
    smoothing: int = 0
    gain: float = 1.0

    def __post_init__(self) -> None:
        check_count("probes", self.probes, optional=True)
        check_positive("gain", self.gain)
        check_count("smoothing", self.smoothing, least=0)

    def stages(self, summary: Summary) -> Sequence[Stage]:
        ambiguous = summary.measurements <= math.prod(summary.rows) * summary.components
        return [NoiseLevel(), self] if ambiguous and not summary.noise else [self]

    def stopping(self, summary: Summary) -> Stopping:
        return summary.stopping(1e-4, 2000)

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        if self.smoothing and summary.rows[-len(summary.shape) :] != summary.shape:
            raise InputError(
                f"smoothing needs coefficients on the signal's grid {summary.shape}, and the "
                f"transform gives {summary.rows}: use UndecimatedWavelet, or smoothing=0"
            )
        least = {"least_noise": shared.get("noise", 0.0) / 2}
        return super().start(summary, shared, statistics) | least

    def _state(self, summary: Summary, theta: np.ndarray, noise: float) -> State:
        for axis in [*range(-len(summary.shape), 0)] * self.smoothing:
            theta = (np.roll(theta, 1, axis) + 2 * theta + np.roll(theta, -1, axis)) / 4
        return super()._state(summary, theta / self.gain, noise)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        noise, weights = shared["noise"], shared["weights"]
        record = {"change": statistics["max_change"], "residual": statistics["max_residual"]}
        if "log_determinant" in statistics:
            twice = statistics["misfit"] / noise + np.sum(weights * statistics["energy"])
            twice += statistics["log_determinant"] + summary.measurements * np.log(noise)
            twice -= summary.components * np.sum(summary.leverage * np.log(weights))
            record["objective"] = twice / 2
        theta = statistics["energy"] / summary.components
        theta += variance_left(summary, weights, statistics) / weights
        if summary.noise is None:
            noise = (statistics["misfit"] + statistics["fit"]) / summary.measurements
            noise = max(noise, shared["least_noise"])
        return shared | self._state(summary, theta, noise), record

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        return outputs.signals(summary, group, local["x"], shared["weights"], shared["noise"])

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        theta = Output(summary.row_dims, outputs.variances(summary, shared["theta"]))
        noise = outputs.noise_level(summary, shared["noise"])
        settings = {"method": "Evidence", "smoothing": self.smoothing, "gain": self.gain}
        return settings | {"probes": self.probes, "theta": theta, "noise_variance": noise}

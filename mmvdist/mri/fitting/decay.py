"""One exponential: T2 from spin echoes, and T2* from gradient echoes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array
from mmvdist.mri.fitting.model import Fit, Model, scaled_times
from mmvdist.mri.fitting.signed import signed_magnitudes

# What the echoes cannot tell from these limits is set to them.
LONGEST = 20.0  # times the last echo time
SHORTEST = 0.2  # times the first, or times the gap to the second if that is longer
STARTS = 32  # the rates that are tried first


class Decay(Model):
    """amplitude · exp(−t / T2). The parameters are the first echo, and the rate over the train."""

    least_echoes = 2

    def __init__(self, times_ms: NDArray, name: str):
        self.times_ms, self.name = times_ms, name
        self.units = {name: "ms", "amplitude": None}
        first, second = np.unique(times_ms)[:2]
        limits = LONGEST * times_ms[-1], SHORTEST * max(first, second - first)
        self.slowest, self.fastest = np.ptp(times_ms) / np.array(limits)

    def measured(self, echoes: NDArray) -> NDArray:
        return signed_magnitudes(echoes)

    def start(self, echoes: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        rates = np.geomspace(self.slowest, self.fastest, STARTS)
        curves = np.exp(-np.outer(scaled_times(self.times_ms), rates))
        norms = np.linalg.norm(curves, axis=0)
        matches = echoes @ (curves / norms)
        best = matches.argmax(-1)
        return np.stack([matches.max(-1) / norms[best], rates[best]], -1), echoes[..., :0]

    def signal(self) -> tuple[Any, Any]:
        return _decay, scaled_times(self.times_ms)

    def maps(self, fit: Fit) -> dict[str, NDArray]:
        first_echo, rate = fit.parameters
        train, rate = np.ptp(self.times_ms), rate.clip(self.slowest, self.fastest)
        amplitude = fit.sizes * first_echo * np.exp(rate * self.times_ms[0] / train)
        # A draw's rate moves log T2 to first order. Its inverse would have a long tail, so that a
        # region's mean in every draw would be too long, and its interval too wide.
        time = train / rate[0] * np.exp(1 - rate / rate[0])
        return {self.name: time.clip(train / self.fastest), "amplitude": amplitude}


def _decay(parameters: Array, _known: Array, times: Array) -> Array:
    first_echo, rate = parameters
    return first_echo * jnp.exp(-rate * times)

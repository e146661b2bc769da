"""The model of a problem's noise: outliers and correlation, and how both are learned."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.noise import autoregression, outliers
from mmvdist.noise.autoregression import Neighbours
from mmvdist.noise.outliers import Outliers, OutlierSums

NOISE_MODELS = ("auto", "white", "student", "autoregressive")
CLEAR = 8.0  # in the log likelihood: what a fault must gain, which chance does once in 10,000
LEAST_CORRELATION = 0.1  # less is not worth a model


class Whitening(NamedTuple):
    """What was learned of a group's noise, by which `Group.whitened` makes it white."""

    weights: NDArray | None  # one for each measurement, small for an outlier
    correlations: NDArray  # of neighbours along the last axis: the same number for each vector

    def arrays(self, measured: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Those of `operators.whitened`. An outlier's noise says nothing of its neighbours'."""
        weights = measured * (1.0 if self.weights is None else self.weights)
        previous, distance = autoregression.predecessors(weights > 0.5)
        scales, lags = autoregression.scales_and_lags(self.correlations[0], distance)
        return np.sqrt(weights) * scales, np.sqrt(weights) * lags, previous

    def log_jacobian(self, measured: NDArray, y: NDArray) -> float:
        """log det W, over the real numbers of `y`."""
        scales = np.broadcast_to(self.arrays(measured)[0], y.shape)
        return float(np.log(scales[scales > 0]).sum()) * (2 if np.iscomplexobj(y) else 1)


class NoiseModel(NamedTuple):
    """The outliers are learned even while they do not count, so that they can come to count."""

    outliers: Outliers = Outliers()
    has_outliers: bool = False
    correlation: float = 0.0

    @property
    def name(self) -> str:
        faults = ["student"] * self.has_outliers + ["autoregressive"] * bool(self.correlation)
        return "+".join(faults) or "white"

    def whitening(self, weights: NDArray) -> Whitening | None:
        """For a group whose measurements have these `weights`. White noise needs none."""
        if self.name == "white":
            return None
        correlations = np.full(len(weights), self.correlation)
        return Whitening(weights if self.has_outliers else None, correlations)

    @classmethod
    def learned(cls, wanted: str, sums: OutlierSums, pairs: Neighbours) -> "NoiseModel":
        """The model that is `wanted`, or for "auto" each fault that the residuals show clearly."""
        correlation, gain = autoregression.learn(pairs)
        has_outliers, is_correlated = wanted == "student", wanted == "autoregressive"
        if wanted == "auto":
            has_outliers = sums.gain > CLEAR
            is_correlated = gain > CLEAR and abs(correlation) > LEAST_CORRELATION
        return cls(outliers.learn(sums), has_outliers, correlation if is_correlated else 0.0)

"""What a group's residuals say of its noise, whichever prior has made the fit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from mmvdist.arrays import along_axis, squared
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.noise import autoregression, outliers
from mmvdist.noise.autoregression import Neighbours
from mmvdist.noise.model import NoiseModel
from mmvdist.noise.outliers import OutlierSums
from mmvdist.reductions import Sum

# Where solves are iterative, leverages come from one draw, averaged over so many neighbours.
NEIGHBOURS = 25
MOST_USED = 0.9  # of the measurements, where that is only estimated


class Fit(NamedTuple):
    """The posterior of a group whose noise has been made white."""

    moments: Moments
    x: NDArray
    deviation: NDArray  # a draw of x − mean, from the same random numbers in every round
    # The share of each measurement's noise that stays in its residual: 1 minus its leverage. It
    # broadcasts to the data, or is None if the solves are iterative.
    shares: NDArray | None = None


class Measurements(NamedTuple):
    """What is thought of each measurement."""

    weights: NDArray
    outlier_probability: NDArray

    @classmethod
    def all_sound(cls, group: Group) -> "Measurements":
        return cls(np.ones(group.y.shape), np.zeros(group.y.shape))


class NoiseSums(NamedTuple):
    outliers: OutlierSums
    neighbours: Neighbours
    whitened_neighbours: Neighbours
    log_jacobian: Sum[float]  # of the whitening

    def cost(self, model: NoiseModel) -> float:
        """What turns minus the log evidence of the whitened data into that of the data."""
        return -self.log_jacobian - (self.outliers.correction if model.has_outliers else 0.0)


def judge(
    group: Group, white: Group, fit: Fit, model: NoiseModel, last: Measurements, noise_factor: float
) -> tuple[Measurements, NoiseSums]:
    """For a `fit` to `white`, which is `group` as the `model` and the `last` weights whiten it."""
    whitening, y, measured = model.whitening(last.weights), np.asarray(group.y), group.measured()
    variances = noise_factor * np.asarray(group.noise_variance, float)
    unit = along_axis(variances**-0.5, 0, y.ndim)
    noise = unit * (y - group.fitted(fit.x))
    white_noise = unit * (np.asarray(white.y) - white.fitted(fit.x)) if whitening else noise
    weights, shares = last.weights if model.has_outliers else np.ones(()), fit.shares
    taken_up = unit * group.fitted(fit.deviation)
    if shares is None:
        used = min(fit.moments.used(noise_factor) / float(np.sum(group.counts)), MOST_USED)
        shares = 1 / (1 + weights * _local_variance(taken_up, measured) / (1 - weights * used))
    probability, weights, sums = outliers.judge(
        model.outliers, white_noise, shares, weights, measured
    )
    sound = measured & (probability < 0.5)
    return Measurements(weights, probability), NoiseSums(
        sums,
        autoregression.neighbours(sound, noise, taken_up),
        autoregression.neighbours(sound, white_noise),
        whitening.log_jacobian(measured, y) if whitening else 0.0,
    )


def _local_variance(draw: NDArray, measured: NDArray) -> NDArray:
    """Of one real component, around each measurement."""
    axes, parts = draw.ndim - 1, 2 if np.iscomplexobj(draw) else 1
    size = (1, *[round(NEIGHBOURS ** (1 / axes))] * axes)
    squares, counts = (uniform_filter(1.0 * each, size) for each in (squared(draw), measured))
    return np.maximum(squares, 0) / np.maximum(parts * counts, 1e-9)

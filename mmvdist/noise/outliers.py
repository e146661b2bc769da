"""Outliers: a share of the measurements whose noise follows Student's t, and not the Gaussian.

A t for all measurements would have to be heavy-tailed for the sake of a few, and would then waste
a part of the sound ones. Here those keep their full weight. Student's t is a Gaussian with a
variance of its own for each measurement, so that a round stays a weighted least-squares fit.

Each measurement is judged by how far the fit to all others misses it, since a flexible fit would
otherwise bend to an outlier and hide it. Variances are in units of the Gaussian noise's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, namespace, squared
from mmvdist.reductions import Sum

FREEDOM = 2.0  # of the t, so heavy that outliers of any size can stand side by side
LEAST_SPREAD = 9.0  # outliers scatter at least three times as widely as the noise
MOST_SHARE = 0.3


class Outliers(NamedTuple):
    share: float = 0.02  # of the measurements
    spread: float = LEAST_SPREAD  # the square of the t's scale


class OutlierSums(NamedTuple):
    measurements: Sum[float]
    outliers: Sum[float]  # the expected number of outliers
    spread: Sum[float]  # their weighted squares
    gain: Sum[float]  # in the log likelihood, over that of the Gaussian alone
    correction: Sum[float]  # in the log likelihood, over that of the weights which were used


def judge(
    outliers: Outliers, residuals: NDArray, shares: NDArray, weights: NDArray, measured: NDArray
) -> tuple[NDArray, NDArray, OutlierSums]:
    """The probability that each measurement is an outlier, its next weight, and the sums.

    Args:
        outliers: What is known of them so far.
        residuals: Those of a fit to the weighted data. The other arrays broadcast to them.
        shares: 1 minus the leverage of each measurement in that fit.
        weights: Those with which the fit was made.
        measured: Where there are data.
    """
    parts, shares = 2 if np.iscomplexobj(residuals) else 1, shares.clip(1e-9, 1)
    # By how much the fit to all other measurements misses this one, and its variance there.
    squares, doubt = squared(residuals) / (weights * shares**2), (1 - shares) / (weights * shares)
    spread = outliers.spread + doubt
    gaussian = _log_gaussian(squares, 1 + doubt, parts)
    wild = math.log(outliers.share) + log_student(squares, spread, parts)
    either = np.logaddexp(math.log(1 - outliers.share) + gaussian, wild)
    probability = measured * np.exp(wild - either)
    precision = (FREEDOM + parts) / (FREEDOM + squares / spread)  # the mean of the t's own
    as_weighted = _log_gaussian(squares, 1 / weights + doubt, parts)
    sums = OutlierSums(
        measurements=np.broadcast_to(measured, residuals.shape).sum(),
        outliers=probability.sum(),
        spread=np.sum(probability * precision * squares) / parts,
        gain=np.sum(either - gaussian, where=measured),
        correction=np.sum(either - as_weighted, where=measured),
    )
    return probability, 1 - probability + probability * precision / spread, sums


def learn(sums: OutlierSums) -> Outliers:
    """The step of expectation-maximisation."""
    share = min((sums.outliers + 1) / (sums.measurements + 2), MOST_SHARE)
    return Outliers(share, max(sums.spread / (sums.outliers or 1), LEAST_SPREAD))


def _log_gaussian(squares: NDArray, variance: NDArray, parts: int) -> NDArray:
    """This and the next leave out the same factor of 2π."""
    return -(squares / variance + parts * np.log(variance)) / 2


def log_student(squares: Array, spread: Array, parts: int) -> Array:
    xp, power = namespace(squares, spread), (FREEDOM + parts) / 2
    constant = math.lgamma(power) - math.lgamma(FREEDOM / 2)
    tail = power * xp.log1p(squares / (FREEDOM * spread))
    return constant - parts / 2 * xp.log(FREEDOM / 2 * spread) - tail

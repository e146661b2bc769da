"""Autoregressive noise: each value keeps the share ρ of the last, along the data's last axis.

Values that lie d places apart then have the correlation ρᵈ. So the noise is made white by taking
from each value ρᵈ times the last one that was measured, which also bridges gaps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, dot, namespace
from mmvdist.reductions import Sum

LONGEST_GAP = 8  # after a longer one the noise starts afresh, which keeps a banded problem narrow
MOST_CORRELATION = 0.99


class Neighbours(NamedTuple):
    """Sums over the pairs of neighbouring measurements, under the posterior."""

    products: Sum[float]
    squares: Sum[float]
    pairs: Sum[float]


def predecessors(sound: NDArray) -> tuple[NDArray, NDArray]:
    """For each value, the place of the last `sound` one before it, and the distance to that."""
    places = np.arange(sound.shape[-1])
    latest = np.maximum.accumulate(np.where(sound, places, -LONGEST_GAP - 1), -1)
    previous = np.insert(latest[..., :-1], 0, -LONGEST_GAP - 1, -1)
    return np.maximum(previous, 0), np.minimum(places - previous, LONGEST_GAP + 1)


def scales_and_lags(correlation: Scalar, distance: Array) -> tuple[Array, Array]:
    """Those of `operators.whitened`, for values that are predicted from this `distance`."""
    xp = namespace(correlation, distance)
    powers = xp.asarray([*(correlation**power for power in range(LONGEST_GAP + 1)), 0.0])
    kept = powers[distance]
    scales = (1 - kept**2) ** -0.5
    return scales, scales * kept


def neighbours(sound: NDArray, residuals: NDArray, *deviations: NDArray) -> Neighbours:
    """From y − F x. F of a draw of x − mean stands for the noise that the fit has taken up."""
    pairs = np.broadcast_to(sound[..., 1:] & sound[..., :-1], residuals[..., 1:].shape)
    products = squares = 0.0
    for noise in (residuals, *deviations):
        later, earlier = pairs * noise[..., 1:], pairs * noise[..., :-1]
        products += float(dot(later, earlier))
        squares += float(dot(later, later) + dot(earlier, earlier)) / 2
    return Neighbours(products, squares, pairs.sum() * (2 if np.iscomplexobj(residuals) else 1))


def learn(sums: Neighbours) -> tuple[float, float]:
    """ρ, and what it gains in the log likelihood over white noise."""
    correlation = np.clip(sums.products / (sums.squares or 1), -MOST_CORRELATION, MOST_CORRELATION)
    return float(correlation), float(-sums.pairs / 2 * np.log(1 - correlation**2))

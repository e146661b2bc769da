"""What VBJS learns from separate solutions: a weight for each row, and which vectors to trust.

Equation numbers are those of Gelb and Scarnati (2018).
"""

from typing import NamedTuple

import numpy as np

from mmvdist.arrays import squared

# A vector agrees with the closest pair up to this suspicion.
AGREEMENT = 2.0


class Variation(NamedTuple):
    """How the separate solutions' coefficients vary over the vectors, with one number a row."""

    variance: np.ndarray  # (3.3)
    normalised: np.ndarray  # the left side of (3.7)
    peak: float  # the largest mean square

    @staticmethod
    def sums(coefficients: np.ndarray) -> np.ndarray:
        """The sums over some vectors of R x, its square, and its size over the vector's largest."""
        values = coefficients.astype(np.result_type(coefficients, float))
        peaks = abs(values).max(tuple(range(1, values.ndim)), keepdims=True)
        normalised = abs(values) / np.where(peaks > 0, peaks, 1)
        return np.stack([values, squared(values), normalised]).sum(1)

    @classmethod
    def of(cls, sums: np.ndarray, vectors: int) -> "Variation":
        """From the `sums` over all vectors."""
        mean, (squares, normalised) = sums[0] / vectors, sums[1:].real / vectors
        return cls((squares - squared(mean)).clip(0), normalised, float(squares.max()) or 1.0)

    def edge_weights(self, threshold: float) -> np.ndarray:
        """The weights of (3.5) to (3.7). A variance at the level of rounding is no variance."""
        scale = max(self.normalised.sum(), 1.0)
        steady = 1 - self.variance / max(self.variance.max(), 1e-10 * self.peak)
        return steady * np.where(self.normalised > threshold, 1 / scale, scale)

    def reciprocal_weights(self, epsilon: float) -> np.ndarray:
        """The weights of (3.8)."""
        return 1 / (self.variance + epsilon)


class Verdict(NamedTuple):
    distance: np.ndarray  # (3.9)
    best: int  # (3.10)
    suspicion: np.ndarray
    agrees: np.ndarray


class Choice(NamedTuple):
    """All that VBJS concludes from the separate solutions."""

    verdict: Verdict
    variance: np.ndarray
    weights: np.ndarray  # in the data's units
    relative_weights: np.ndarray  # with a mean of 1
    epsilon: float
    mu: float  # what a strength of 1 in working units is as mu
    curvature: float  # the mean over the vectors that are used


def compare(signals: np.ndarray, empty: np.ndarray) -> Verdict:
    """The closest pair of `signals`, and each one's distance from it, over that within it.

    Dead sensors agree perfectly, so `empty` vectors form no pair as long as others can.
    """
    flat = signals.reshape(len(signals), -1)
    distance = np.array([np.linalg.norm(flat - one, axis=1) for one in flat], float)
    barred = np.eye(len(flat), dtype=bool)
    if np.count_nonzero(~empty) > 1:
        barred |= empty | empty[:, None]
    pair = list(np.unravel_index(np.where(barred, np.inf, distance).argmin(), barred.shape))
    # The separate solutions are no more accurate than this, however close their data.
    unit = max(distance[pair[0], pair[1]], 1e-3 * float(np.linalg.norm(flat[pair[0]])), 1e-30)
    suspicion = np.maximum(distance[pair].mean(0) / unit, 1)
    agrees = suspicion <= AGREEMENT
    best = pair[distance[pair][:, agrees].sum(1).argmin()]
    return Verdict(distance, int(best), suspicion, agrees)

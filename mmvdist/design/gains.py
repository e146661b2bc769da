"""The information gain of a block of rows: log det (I + F A⁻¹ Fᵀ / σ²), over real components.

Seeger and Nickisch (2011), (6.1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Forecast:
    """The posterior covariance of F x / σ for a group's vectors. It is zero on measured rows."""

    values: np.ndarray  # (vector, j, row): v_j with covariance Σ_j v_j v_jᴴ, or just its diagonal
    diagonal: bool
    real: bool  # x is real
    complex_data: bool

    def gain(self, rows: np.ndarray) -> float:
        block = self.values[..., rows]
        if self.diagonal:
            # A few probes cannot tell how rows correlate. Hadamard's inequality bounds the gain.
            parts = 1 + self.complex_data
            return parts * float(np.log1p(block / parts).sum(dtype=float))
        parts = 1 if self.real else 2
        if self.real and np.iscomplexobj(block):
            block = np.concatenate([block.real, block.imag], -1)
        block = block.astype(np.result_type(block, float))
        block = block if block.shape[1] < block.shape[2] else block.mT
        gram = np.eye(block.shape[1]) + block @ block.conj().mT / parts
        return parts * float(np.linalg.slogdet(gram)[1].sum())


def gains(forecasts: Sequence[Forecast], blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Each block's gain, summed over all vectors."""
    return np.array([sum(forecast.gain(rows) for forecast in forecasts) for rows in blocks])

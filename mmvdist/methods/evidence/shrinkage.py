"""A covariance across the vectors, from rows that may be too few to determine it."""

import numpy as np

LEAST_SHRINKAGE = 1e-4  # it bounds the condition number of C


def shrunk(scatter: np.ndarray, samples: float) -> np.ndarray:
    """A covariance with the mean diagonal 1, from the `scatter` of so many samples.

    The identity's share is the square of that in oracle-approximating shrinkage (Chen et al.,
    2010). That share itself suits C, but it would hide the weak directions, which matter in C⁻¹.
    """
    size, trace = len(scatter), np.trace(scatter).real
    sample = scatter * size / trace if trace > 0 else np.eye(size, dtype=scatter.dtype)
    squares = np.sum(abs(sample) ** 2)
    spread = (samples + 1 - 2 / size) * (squares - size)
    share = ((1 - 2 / size) * squares + size**2) / spread if spread > 0 else 1.0
    share = np.clip(share**2, LEAST_SHRINKAGE, 1)
    return (1 - share) * sample + share * np.eye(size)

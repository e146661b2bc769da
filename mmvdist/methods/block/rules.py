"""Blocks drawn from N(0, γ_i B) with an AR(1) matrix B, and the rules that learn γ and B.

Equation numbers are those of Zhang and Rao (2013). `seen` and `expected` are the sums that
`posterior.Posterior.moments` returns, over `components` real components.
"""

from typing import Any

import numpy as np

from mmvdist.methods.block.posterior import Blocks

LARGEST_CORRELATION = 0.99
# In working units: a block that is not pruned keeps this variance, so that no square underflows.
SMALLEST = 1e-100


def toeplitz(r: Any, width: int) -> np.ndarray:
    """B of (8). It is Hermitian, with `r` below the diagonal."""
    lags = np.subtract.outer(np.arange(width), np.arange(width))
    powers = (r ** np.arange(width))[abs(lags)]
    return np.where(lags >= 0, powers, powers.conj())


def traces(correlation: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """tr(B A_i) for each block's Hermitian A_i."""
    return (matrices.reshape(len(matrices), -1) @ correlation.conj().ravel()).real.clip(0)


def bound_step(gamma: np.ndarray, seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The next γ by (13) or (18), from the `traces`. A block that nothing measures gets none."""
    return gamma * np.sqrt(seen / np.where(expected > 0, expected, np.inf))


def em_step(gamma: np.ndarray, seen: np.ndarray, expected: np.ndarray, counts: Any) -> np.ndarray:
    """The next γ by (4), from the `traces` and the number of real values in each block."""
    return (gamma + gamma**2 * (seen - expected) / counts).clip(0)


def learned_correlation(blocks: Blocks, moments: np.ndarray, active: np.ndarray) -> Any:
    """r̄ of (9), from each block's second moment over its variance, as in (7)."""
    inside, sizes = blocks.inside, blocks.sizes
    main = (np.diagonal(moments, 0, 1, 2).real * inside).sum(1) / sizes
    below = (np.diagonal(moments, -1, 1, 2) * inside[:, 1:]).sum(1) / np.maximum(sizes - 1, 1)
    used = active & (sizes > 1)
    r = below[used].sum() / main[used].sum() if main[used].sum() > 0 else 0 * below[0]
    return r * LARGEST_CORRELATION / max(abs(r), LARGEST_CORRELATION)


def floored(blocks: Blocks, gamma: np.ndarray, measurements: float) -> np.ndarray:
    """`gamma`, with no active block below half of the first one that the data cannot resolve.

    The strongest blocks use up the measurements. The evidence cannot rank the rest, and left alone
    it switches some off by chance. In a sparse signal that first block is empty, and nothing moves.
    """
    order = np.argsort(-gamma, kind="stable")
    added = np.diff(blocks.starts, append=blocks.length)  # overlapping blocks add one entry each
    beyond = order[np.cumsum(added[order]) > measurements]
    return np.where(gamma > 0, gamma.clip(gamma[beyond[0]] / 2), 0) if beyond.size else gamma


def pruned(gamma: np.ndarray, noise: float, fraction: float) -> np.ndarray:
    """`gamma` without the blocks below both `noise` and `fraction` of a typical strong block."""
    gamma = np.where(gamma > 0, gamma.clip(SMALLEST), 0) if gamma.any() else gamma + SMALLEST
    typical = gamma @ gamma / gamma.sum()
    return np.where(gamma < min(noise, fraction * typical), 0, gamma)

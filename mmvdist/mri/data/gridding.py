"""Samples that lie off the grid: how densely they lie, and the coarse images that fit them."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.mri.coverage import Mask
from mmvdist.mri.grid import last_axes
from mmvdist.operators.base import Shape
from mmvdist.operators.nufft import NUFFT, to_grid


def density(trajectory: NDArray, pattern: Mask, shape: Shape) -> NDArray:
    """How many measured samples a cell of the grid holds, around each sample."""
    from scipy.ndimage import convolve1d

    cells = tuple(np.moveaxis(np.round(trajectory * shape).astype(int) % shape, -1, 0))
    counts = np.zeros(shape, np.float32)
    np.add.at(counts, cells, pattern)
    for axis in range(len(shape)):
        counts = convolve1d(counts, [0.25, 0.5, 0.25], axis, mode="wrap")
    return counts[cells]


def least_squares(
    shape: Shape, points: NDArray, weights: NDArray, samples: NDArray, ridge: float, steps: int
) -> NDArray:
    """The coils' images of `shape` that fit `samples` (coil, point), after `steps` steps of CG.

    They minimise Σ weights · |samples − NUFFT x|² + ridge · ‖x‖². The grids are small and vary in
    shape, so the Toeplitz Gram is applied by SciPy here: `NUFFT.gram` would be compiled for each
    shape, and `kernels.circulant` has only single precision and two axes.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    toeplitz = NUFFT(points.astype(float), shape, np.sqrt(weights)).toeplitz
    axes, inside = last_axes(len(shape)), (..., *map(slice, shape))

    def gram(x: NDArray) -> NDArray:
        spectrum = toeplitz * fft.fftn(x.reshape(-1, *shape), toeplitz.shape, axes)
        return fft.ifftn(spectrum, axes=axes, overwrite_x=True)[inside].ravel() + ridge * x.ravel()

    unit = abs(samples).max() or 1.0
    size = len(samples) * math.prod(shape)
    right = to_grid(shape, points, weights * samples / unit)
    found, _ = cg(LinearOperator((size, size), gram, dtype=complex), right.ravel(), maxiter=steps)
    return found.reshape(right.shape) * unit

"""Samples that lie off the grid: how densely they lie, and the coarse images that fit them."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, Shape
from mmvdist.backends.fourier import filtered, gram_spectra, to_grid
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients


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

    They minimise Σ weights · |samples − NUFFT x|² + ridge · ‖x‖².
    """
    toeplitz, _ = gram_spectra(shape, points.astype(float), np.sqrt(weights))
    system = System(lambda x: filtered(toeplitz, x, len(shape)) + ridge * x)
    unit = abs(samples).max() or 1.0
    right = to_grid(shape, points, weights * samples / unit)
    return unit * np.asarray(conjugate_gradients(system, right, None, Accuracy(1e-5, steps))[0])

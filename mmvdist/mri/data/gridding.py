"""Samples that lie off the grid: their density and steps, and the coarse images that fit them."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, Shape, ratio, squared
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


def sample_steps(trajectory: NDArray) -> NDArray:
    """How far a `trajectory` (shot, sample, axis) moves from each sample to the next.

    Of the steps before and after a sample the shorter counts, since a readout may end there.
    """
    steps = np.diff(trajectory, axis=1)
    if not steps.size:
        return np.zeros_like(trajectory)
    steps = np.pad(steps, ((0, 0), (1, 1), (0, 0)), mode="edge")
    before, after = steps[:, :-1], steps[:, 1:]
    return np.where((squared(before).sum(-1) < squared(after).sum(-1))[..., None], before, after)


def mean_gap(places: NDArray, steps: NDArray, side: int) -> float:
    """That between the readouts in a central box. Its points lie a quarter of it from the nearest.

    The samples' `places` and `steps` are (sample, axis), in steps of the grid.
    """
    from scipy.spatial import KDTree

    is_near = (abs(places) <= side).all(-1)
    places, steps, rank = places[is_near], steps[is_near], places.shape[1]
    grid = np.indices((side,) * rank).reshape(rank, -1).T - side // 2
    grid = grid[(abs(grid) <= abs(places).max(0)).all(-1)]
    nearest = KDTree(places).query(grid)[1]
    offsets, along = grid - places[nearest], steps[nearest]
    shares = ratio(np.sum(offsets * along, -1), squared(along).sum(-1)).clip(-0.5, 0.5)
    return 4 * float(np.linalg.norm(offsets - shares[:, None] * along, axis=-1).mean())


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

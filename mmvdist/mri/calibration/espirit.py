"""Coil sensitivities from the centre of k-space. Uecker et al. (2014), ESPIRiT.

The maps are smooth, so the eigenvectors are found on a coarse grid and interpolated.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mmvdist.arrays import ratio, squared
from mmvdist.mri.grid import along_each, blurred_images, waves

COARSE = {2: 48, 3: 20}  # points along an axis of the coarse grid, by the number of axes
EIGENVALUE_THRESHOLD = 0.9  # an eigenvector with a larger eigenvalue agrees with the data
SECOND_MAP_CROP = 0.5  # the second set of maps is zero where its eigenvalue is lower
# A second set is needed if it agrees with the data over most of the image, or if it has this share
# of the image's energy.
OVERLAP = 2e-3


def espirit(
    centres: Sequence[NDArray],
    shape: Sequence[int],
    noise: float,
    sets: int | None,
    threshold: float,
) -> tuple[NDArray, float]:
    """Maps (set, coil, *shape) of unit norm and any phase, from whitened `centres` (coil, ...).

    A second set is added where the object folds over the field of view, or if `sets` is 2.
    `noise` is E|n|² of one sample. Singular values below `threshold` of the largest are dropped.

    An exact map has the eigenvalue 1. The second result is the first set's mean shortfall from
    that, weighted by the image's power. It measures the maps' relative squared error.
    """
    coarse = [min(n, COARSE[len(shape)]) for n in shape]
    images = np.stack([blurred_images(centre, coarse) for centre in centres])
    power = np.sum(abs(images) ** 2, (0, 1))
    # Motion or a poor grid raises the rank, until every direction passes for a sensitivity.
    for factor in (1, 3, 10, 30):
        matrices = _pixel_matrices(centres, coarse, noise, threshold * factor)
        values, vectors = np.linalg.eigh(matrices)
        third_agrees = len(centres[0]) >= 3 and values[..., -3] > EIGENVALUE_THRESHOLD
        if np.sum(power * third_agrees) <= power.sum() / 10:
            break
    second, maps = values[..., -2], np.moveaxis(vectors, (-1, -2), (0, 1))[::-1][:2]
    if sets is None:
        folded = abs((maps[1].conj() * images).sum(1))[:, second > EIGENVALUE_THRESHOLD] ** 2
        wide = power[second > EIGENVALUE_THRESHOLD].sum() > power.sum() / 2
        sets = 1 + int(wide or folded.sum() > OVERLAP * power.sum())
    maps = np.ascontiguousarray(maps[:sets])
    for axis, size in enumerate(shape):
        maps = _refined(maps, axis + 2, size)
        nearest = _places(second.shape[axis], size).round().astype(int)
        second = second.take(nearest, axis, mode="wrap")
    maps = np.ascontiguousarray(maps)
    maps *= squared(maps).sum(1, keepdims=True) ** -0.5
    maps[1:] *= second > SECOND_MAP_CROP
    return maps, max(float(ratio(np.sum(power * (1 - values[..., -1])), power.sum())), 0.0)


def kernel_for(centres: Sequence[NDArray]) -> list[int]:
    """The size of a patch along each axis."""
    coils, *sizes = np.min([centre.shape for centre in centres], 0).tolist()
    # Few coils give few relations between neighbouring samples, unless the patches are larger.
    width = 4 if coils > 3 or len(sizes) > 2 else 6
    return [min(width, (m + 1) // 2) for m in sizes]


def patches_of(centre: NDArray, kernel: Sequence[int]) -> NDArray:
    """The calibration matrix of `centre` (coil, ...): a row for each patch of all coils."""
    patches = sliding_window_view(centre, kernel, tuple(range(1, centre.ndim)))  # type: ignore[call-overload]
    return np.moveaxis(patches, 0, -1).reshape(-1, math.prod(kernel) * len(centre)).astype(complex)


def _pixel_matrices(
    centres: Sequence[NDArray], shape: Sequence[int], noise: float, threshold: float
) -> NDArray:
    """(*shape, coil, coil): the projection onto the patches' signal space, seen from each pixel."""
    coils, kernel = len(centres[0]), kernel_for(centres)
    patches = np.concatenate([patches_of(centre, kernel) for centre in centres])
    powers, basis = np.linalg.eigh(patches.T @ patches.conj())
    # Noise alone gives singular values up to σ (√rows + √columns).
    floor = max(threshold**2 * powers[-1], noise * sum(map(math.sqrt, patches.shape)) ** 2)
    basis = basis[:, powers >= min(floor, powers[-1])]
    projection = basis @ basis.conj().T / math.prod(kernel)
    projection = projection.reshape(*kernel, coils, *kernel, coils)
    lags = np.zeros((*(2 * k - 1 for k in kernel), coils, coils), np.complex64)
    for tap in itertools.product(*map(range, kernel)):
        box = tuple(slice(k - 1 - t, 2 * k - 1 - t) for k, t in zip(kernel, tap, strict=True))
        lags[box] += projection[(..., *tap, slice(None))]
    matrices = [waves(n, 2 * k - 1) for n, k in zip(shape, kernel, strict=True)]
    return np.moveaxis(along_each(matrices, np.moveaxis(lags, (-2, -1), (0, 1))), (0, 1), (-2, -1))


def _places(coarse: int, fine: int) -> NDArray:
    """Where the pixels of the fine grid lie on the coarse one."""
    return (np.arange(fine) - fine // 2) * coarse / fine + coarse // 2


def _refined(maps: NDArray, axis: int, size: int) -> NDArray:
    """`maps` at `size` points along `axis`, by cubic interpolation.

    An eigenvector's phase is arbitrary, and so is the order of two with one eigenvalue. What is
    interpolated is therefore each neighbour's projection, applied to the nearest point's vectors.
    """
    if maps.shape[axis] == size:
        return maps
    places = _places(maps.shape[axis], size)
    nearest, shifts = places.round().astype(int), np.arange(-2, 3)
    gap = abs(nearest + shifts[:, None] - places).clip(0, 2)
    near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - gap / 2) * gap - 4) * gap + 2
    cubic = np.where(gap < 1, near, far)  # the kernel of Keys
    coarse, aligned = maps.shape[axis], []
    weights = np.zeros((len(shifts), coarse, size), np.float32)
    weights[:, nearest % coarse, np.arange(size)] = cubic
    for shift in shifts:
        other = np.roll(maps, -shift, axis)
        aligned.append(sum(one * (one.conj() * maps).sum(1, keepdims=True) for one in other))
    # One product of real matrices, on the real and imaginary parts side by side.
    stacked = np.ascontiguousarray(np.moveaxis(np.stack(aligned), axis + 1, 1))
    matrix = weights.reshape(-1, size).T
    fine = matrix @ stacked.reshape(matrix.shape[1], -1).view(stacked.real.dtype)
    return np.moveaxis(fine.view(maps.dtype).reshape(size, *stacked.shape[2:]), 0, axis)

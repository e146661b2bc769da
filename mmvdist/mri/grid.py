"""Centred orthonormal DFTs, crops and windows, in NumPy."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import last_axes


def to_images(kspace: NDArray, axes: Sequence[int]) -> NDArray:
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def to_kspace(images: NDArray, axes: Sequence[int]) -> NDArray:
    return fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def middle(shape: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    """The box of `sizes` whose centre is that of a grid of `shape`."""
    starts = [n // 2 - m // 2 for n, m in zip(shape, sizes, strict=True)]
    return tuple(slice(start, start + m) for start, m in zip(starts, sizes, strict=True))


def cropped(values: NDArray, sizes: Sequence[int]) -> NDArray:
    """The central box of `sizes` on the last axes of `values`."""
    return values[middle(values.shape, (*values.shape[: -len(sizes)], *sizes))]


def around(values: NDArray, offset: Sequence[int], sizes: Sequence[int]) -> NDArray:
    """As `cropped`, for a box that is moved by `offset`. It holds zeros past the array's ends."""
    for axis, shift, size in zip(last_axes(len(sizes)), offset, sizes, strict=True):
        length = values.shape[axis]
        places = length // 2 + shift - size // 2 + np.arange(size)
        inside = (places >= 0) & (places < length)
        values = values.take(places, axis, mode="clip") * inside.reshape(-1, *[1] * (-axis - 1))
    return values


def along_each(matrices: Sequence[NDArray], values: NDArray) -> NDArray:
    """`values` with one matrix applied along each of its last axes."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (-len(matrices), 1))
    return values


def waves(size: int, count: int) -> NDArray:
    """The columns of the centred inverse DFT of `size` for its `count` central frequencies."""
    turns = np.outer(np.arange(size) - size // 2, np.arange(count) - count // 2) / size
    return np.exp(2j * np.pi * turns).astype(np.complex64)


def blurred_images(centre: NDArray, shape: Sequence[int]) -> NDArray:
    """The images, on a grid of `shape`, of the `centre` of k-space under a Hann window."""
    sizes = centre.shape[-len(shape) :]
    windows = [np.cos(np.pi * (np.arange(m) - m // 2) / (m + m % 2)) ** 2 for m in sizes]
    pairs = zip(shape, windows, strict=True)
    return along_each([waves(n, len(w)) * w.astype(np.float32) for n, w in pairs], centre)


def squared_radii(shape: Sequence[int], pixel: Sequence[float] = ()) -> NDArray:
    """The squared distance of each sample from the centre, in cycles per unit of `pixel`."""
    sizes = zip(shape, pixel or [1] * len(shape), strict=True)
    return reduce(np.add.outer, [((np.arange(n) - n // 2) / (n * size)) ** 2 for n, size in sizes])


def subsampled(images: NDArray, shape: Sequence[int]) -> NDArray:
    """Smooth `images` on a coarser grid of `shape`, from the nearest pixels."""
    pairs = zip(images.shape[-len(shape) :], shape, strict=True)
    places = [np.round((np.arange(m) - m // 2) * n / m).astype(int) + n // 2 for n, m in pairs]
    for axis, own in zip(last_axes(len(shape)), places, strict=True):
        images = images.take(own, axis, mode="clip")
    return images

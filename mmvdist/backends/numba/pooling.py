"""Local means of flat images (image, pixel), each of which is taken as one long periodic row."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import kernel, loop

HALF, QUARTER = np.float32(0.5), np.float32(0.25)


@loop
def _pad_periodically(image: NDArray, margin: int, padded: NDArray) -> None:
    """Put `image` into `padded`, with `margin` more pixels of its period on each side."""
    size, middle = len(image), padded[margin:]
    for i in range(size):
        middle[i] = image[i]
    for i in range(margin):
        padded[margin - 1 - i] = padded[margin - 1 - i + size]
        middle[size + i] = middle[i]


@loop
def _smooth(values: NDArray, offset: int, count: int, out: NDArray) -> None:
    at, after = values[offset:], values[2 * offset :]
    for i in range(count):
        out[i] = QUARTER * (values[i] + after[i]) + HALF * at[i]


@kernel
def blur(images: NDArray, width: int, steps: NDArray, out: NDArray) -> None:
    """[1, 2, 1] / 4 in both directions, once for each of the `steps` between the taps."""
    size, margin = images.shape[1], 0
    for step in steps:
        margin += step * (width + 1)
    one, other = np.empty(size + 2 * margin, out.dtype), np.empty(size + 2 * margin, out.dtype)
    for number in range(len(images)):
        _pad_periodically(images[number], margin, one)
        count = len(one)
        for step in steps:
            _smooth(one, step * width, count - 2 * step * width, other)
            count -= 2 * step * (width + 1)
            _smooth(other, step, count, out[number] if count == size else one)


@kernel
def blur_along(images: NDArray, width: int, shares: NDArray, times: int, out: NDArray) -> None:
    """Replace each pixel by a weighted mean of itself and its neighbours, so many `times`."""
    size = images.shape[1]
    padded = np.empty(size + 2 * width + 2, out.dtype)
    top, middle, low = padded, padded[width:], padded[2 * width :]
    own, beside, above, falling, rising = shares[0], shares[1], shares[2], shares[3], shares[4]
    for number in range(len(images)):
        total = out[number]
        for time in range(times):
            _pad_periodically(total if time else images[number], width + 1, padded)
            for i in range(size):
                total[i] = (
                    own[i] * middle[i + 1]
                    + beside[i] * (middle[i] + middle[i + 2])
                    + above[i] * (top[i + 1] + low[i + 1])
                    + falling[i] * (top[i] + low[i + 2])
                    + rising[i] * (top[i + 2] + low[i])
                )

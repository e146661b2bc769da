"""Local means of flat images (image, pixel), each of which is taken as one long periodic row."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels.compiler import kernel, loop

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
    one, other = np.empty(size + 2 * margin, np.float32), np.empty(size + 2 * margin, np.float32)
    for number in range(len(images)):
        _pad_periodically(images[number], margin, one)
        count = len(one)
        for step in steps:
            _smooth(one, step * width, count - 2 * step * width, other)
            count -= 2 * step * (width + 1)
            _smooth(other, step, count, out[number] if count == size else one)


@kernel
def blur_along(images: NDArray, width: int, shares: NDArray, times: int, out: NDArray) -> None:
    """Replace each pixel by a weighted mean of itself and its neighbours, so many `times`.

    `shares` (5, pixel) holds the weights of the pixel itself, and of its pairs of neighbours: the
    horizontal one, the vertical one, and those on the falling and the rising diagonal.
    """
    size = images.shape[1]
    padded = np.empty(size + 2 * width + 2, np.float32)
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


@kernel
def precisions(pooled: NDArray, spread: NDArray, mix: float, gain: float, floor: float) -> None:
    """Replace `pooled` by gain / (θ + floor), where θ = pooled + spread.

    Its images are pairs of a real and an imaginary part, and each takes `mix` of the other's θ.
    """
    for number in range(0, len(pooled), 2):
        real, imaginary = pooled[number], pooled[number + 1]
        real_spread, imaginary_spread = spread[number], spread[number + 1]
        for i in range(len(real)):
            one, other = real[i] + real_spread[i], imaginary[i] + imaginary_spread[i]
            moved = mix * (other - one)
            real[i], imaginary[i] = gain / (one + moved + floor), gain / (other - moved + floor)

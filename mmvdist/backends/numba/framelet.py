"""The steered framelet of `backends.jax.analyse` and its transpose, in one pass over memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import formula, kernel, loop

BLOCK = 512  # so many patches go through all steps at once, in the first-level cache
TWO, HALF, QUARTER, SLOPE = map(np.float32, (2, 0.5, 0.25, math.sqrt(2) / 4))


@formula
def _filtered(before: float, at: float, after: float) -> tuple[Any, ...]:
    """The mean, the first and the second difference."""
    ends, middle = QUARTER * (before + after), HALF * at
    return ends + middle, SLOPE * (after - before), ends - middle


@formula
def _unfiltered(mean: float, first: float, second: float) -> tuple[Any, ...]:
    """The transpose of `_filtered`."""
    ends, slope = QUARTER * (mean + second), SLOPE * first
    return ends - slope, HALF * (mean - second), ends + slope


@loop
def _analyse(
    image: NDArray, down: int, right: int, cos: NDArray, sin: NDArray, block: NDArray
) -> None:
    """Put the nine bands of a patch for each entry of `cos` into `block`."""
    top, middle, low = image, image[down:], image[2 * down :]
    top1, middle1, low1 = top[right:], middle[right:], low[right:]
    top2, middle2, low2 = top1[right:], middle1[right:], low1[right:]
    for i in range(len(cos)):
        mean0, first0, second0 = _filtered(top[i], middle[i], low[i])
        mean1, first1, second1 = _filtered(top1[i], middle1[i], low1[i])
        mean2, first2, second2 = _filtered(top2[i], middle2[i], low2[i])
        mean, x, xx = _filtered(mean0, mean1, mean2)
        y, xy, xxy = _filtered(first0, first1, first2)
        yy, xyy, xxyy = _filtered(second0, second1, second2)
        c, s = cos[i], sin[i]
        even, odd = c * c - s * s, c * s
        trace, twist = HALF * (xx + yy), HALF * even * (xx - yy) + odd * xy
        block[i] = mean
        block[i + BLOCK] = c * x + s * y
        block[i + 2 * BLOCK] = trace + twist
        block[i + 3 * BLOCK] = c * y - s * x
        block[i + 4 * BLOCK] = even * xy - TWO * odd * (xx - yy)
        block[i + 5 * BLOCK] = c * xxy - s * xyy
        block[i + 6 * BLOCK] = trace - twist
        block[i + 7 * BLOCK] = c * xyy + s * xxy
        block[i + 8 * BLOCK] = xxyy


@loop
def _synthesise(
    block: NDArray, down: int, right: int, cos: NDArray, sin: NDArray, image: NDArray
) -> None:
    """Add the transpose of `_analyse` to `image`. This overwrites `block`."""
    for i in range(len(cos)):
        mean, x, xx = block[i], block[i + BLOCK], block[i + 2 * BLOCK]
        y, xy, xxy = block[i + 3 * BLOCK], block[i + 4 * BLOCK], block[i + 5 * BLOCK]
        yy, xyy, xxyy = block[i + 6 * BLOCK], block[i + 7 * BLOCK], block[i + 8 * BLOCK]
        c, s = cos[i], sin[i]
        even, odd = c * c - s * s, c * s
        trace, twist = HALF * (xx + yy), HALF * even * (xx - yy) - TWO * odd * xy
        means = _unfiltered(mean, c * x - s * y, trace + twist)
        firsts = _unfiltered(c * y + s * x, even * xy + odd * (xx - yy), c * xxy + s * xyy)
        seconds = _unfiltered(trace - twist, c * xyy - s * xxy, xxyy)
        left = _unfiltered(means[0], firsts[0], seconds[0])
        centre = _unfiltered(means[1], firsts[1], seconds[1])
        last = _unfiltered(means[2], firsts[2], seconds[2])
        block[i], block[i + 3 * BLOCK], block[i + 6 * BLOCK] = left
        block[i + BLOCK], block[i + 4 * BLOCK], block[i + 7 * BLOCK] = centre
        block[i + 2 * BLOCK], block[i + 5 * BLOCK], block[i + 8 * BLOCK] = last
    for tap in range(9):
        source, target = block[tap * BLOCK :], image[tap // 3 * down + tap % 3 * right :]
        for i in range(len(cos)):
            target[i] += source[i]


@kernel
def apply(
    images: NDArray, bands: NDArray, out: NDArray, normal: NDArray, runs: int, down: int, right: int
) -> None:
    """Add Rᵀ (bands · R images) to `out`.

    With no `out` (an empty array), R images goes into `bands`. With no `images`, Rᵀ bands is added.
    """
    block, length = np.empty(9 * BLOCK, bands.dtype), normal.shape[1] // runs
    for number in range(bands.shape[1]):
        for run in range(runs):
            for start in range(0, length, BLOCK):
                count, patch = min(BLOCK, length - start), run * length + start
                cos, sin = normal[0, patch : patch + count], normal[1, patch : patch + count]
                corner = run * down + start
                if len(images):
                    _analyse(images[number, corner:], down, right, cos, sin, block)
                for band in range(9):
                    held, stored = block[band * BLOCK :], bands[band, number, patch:]
                    if not len(out):
                        for i in range(count):
                            stored[i] = held[i]
                    elif not len(images):
                        for i in range(count):
                            held[i] = stored[i]
                    else:
                        for i in range(count):
                            held[i] *= stored[i]
                if len(out):
                    _synthesise(block, down, right, cos, sin, out[number, corner:])

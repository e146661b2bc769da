"""Banded least squares, min ‖A x − b‖, by Givens rotations: A = Q T with a triangular T.

The normal equations would square the condition number, which a long stretch with no change point
makes huge. Rotations do not, and each row keeps its own relative accuracy whatever its weight
(George and Heath, 1980).

Row r of A is `band[r]`, which begins at the column `first[r]`. The rows are sorted by that column,
and no row up to r has an entry at or past `stop[r]`. Row j of T begins at the column j. Arrays are
all real or all complex, but for the cosines.
"""

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import kernel

NEGLIGIBLE = 1e-140  # the square of a smaller entry, as in the tail of a Gaussian, could underflow


@kernel
def factorise(
    band: NDArray,
    scales: NDArray,
    first: NDArray,
    stop: NDArray,
    triangle: NDArray,
    cosines: NDArray,
    sines: NDArray,
) -> None:
    """Rotate each row, times its scale, into `triangle`, which starts as zeros."""
    width = band.shape[1]
    row = np.empty(width, band.dtype)
    for r in range(len(band)):
        count = stop[r] - first[r]
        for k in range(count):
            row[k] = scales[r] * band[r, k]
        for step in range(count):
            j = first[r] + step
            pivot, entry = triangle[j, 0].real, row[step]
            if abs(entry.real) + abs(entry.imag) < NEGLIGIBLE:
                cosines[r, step], sines[r, step] = 1, 0
                continue
            length = np.sqrt(pivot**2 + entry.real**2 + entry.imag**2)
            cosine, sine = pivot / length, entry / length
            cosines[r, step], sines[r, step], triangle[j, 0] = cosine, sine, length
            for k in range(1, count - step):
                upper, lower = triangle[j, k], row[step + k]
                triangle[j, k] = cosine * upper + np.conj(sine) * lower
                row[step + k] = cosine * lower - sine * upper


@kernel
def project(
    first: NDArray, stop: NDArray, cosines: NDArray, sines: NDArray, b: NDArray, fitted: NDArray
) -> None:
    """Turn each column of `b` into its residual b − A x, and zeros in `fitted` into T x."""
    for r in range(len(b)):
        for step in range(stop[r] - first[r]):
            j, cosine, sine = first[r] + step, cosines[r, step], sines[r, step]
            for column in range(b.shape[1]):
                upper, lower = fitted[j, column], b[r, column]
                fitted[j, column] = cosine * upper + np.conj(sine) * lower
                b[r, column] = cosine * lower - sine * upper
    # Rotating back what T does not reach gives small residuals without any cancellation.
    unreached = np.zeros_like(fitted)
    for r in range(len(b) - 1, -1, -1):
        for step in range(stop[r] - first[r] - 1, -1, -1):
            j, cosine, sine = first[r] + step, cosines[r, step], sines[r, step]
            for column in range(b.shape[1]):
                upper, lower = unreached[j, column], b[r, column]
                unreached[j, column] = cosine * upper - np.conj(sine) * lower
                b[r, column] = cosine * lower + sine * upper


@kernel
def substitute(triangle: NDArray, values: NDArray) -> None:
    """Turn each column of `values` into T⁻¹ of it."""
    size, width = triangle.shape
    for j in range(size - 1, -1, -1):
        for k in range(1, min(width, size - j)):
            for column in range(values.shape[1]):
                values[j, column] -= triangle[j, k] * values[j + k, column]
        inverse = 1 / triangle[j, 0].real
        for column in range(values.shape[1]):
            values[j, column] *= inverse


@kernel
def shares(
    first: NDArray, stop: NDArray, cosines: NDArray, sines: NDArray, of_fit: float, out: NDArray
) -> None:
    """The diagonal of A A⁺, which is each row's leverage, if `of_fit` is 1; if 0, of I − A A⁺.

    Each is found by itself, since the one that is small would be lost in 1 minus the other. The
    rotations are undone on a covariance of T's rows, of which only a moving window is needed.
    """
    size = 1
    while size < sines.shape[1]:
        size *= 2
    wrap = size - 1  # row j of T has the place j & wrap in the window
    window, with_row = np.zeros((size, size), sines.dtype), np.zeros(size, sines.dtype)
    lowest = stop[-1]
    for r in range(len(out) - 1, -1, -1):
        for j in range(first[r], min(lowest, stop[r])):
            window[j & wrap, :], window[:, j & wrap] = 0, 0
            window[j & wrap, j & wrap] = of_fit
        lowest, own = first[r], 1 - of_fit
        for j in range(first[r], stop[r]):
            with_row[j & wrap] = 0
        for j in range(stop[r] - 1, first[r] - 1, -1):
            cosine, sine, here = cosines[r, j - first[r]], sines[r, j - first[r]], j & wrap
            if sine == 0:
                continue
            variance, cross = window[here, here].real, with_row[here]
            for other in range(first[r], stop[r]):
                there = other & wrap
                upper, lower = window[here, there], with_row[there]
                window[here, there] = cosine * upper - np.conj(sine) * lower
                window[there, here] = np.conj(window[here, there])
                with_row[there] = cosine * lower + sine * upper
            square, mixed = sine.real**2 + sine.imag**2, 2 * cosine * (np.conj(sine) * cross).real
            window[here, here] = cosine**2 * variance + square * own - mixed
            with_row[here] = (
                cosine * sine * (variance - own) + cosine**2 * cross - sine**2 * np.conj(cross)
            )
            own = cosine**2 * own + square * variance + mixed
        out[r] = own


@kernel
def invert(triangle: NDArray, inverse: NDArray) -> None:
    """Turn zeros in `inverse` into the band of (AᴴA)⁻¹, by Takahashi's recursion.

    Its row j holds the columns from j − width + 1 to j + width − 1.
    """
    size, width = triangle.shape
    middle = width - 1
    for j in range(size - 1, -1, -1):
        count, reciprocal = min(width, size - j), 1 / triangle[j, 0].real
        right = inverse[j, width : middle + count]
        for step in range(1, count):
            factor, later = triangle[j, step] * reciprocal, inverse[j + step, width - step :]
            for k in range(count - 1):
                right[k] -= factor * later[k]
        variance = reciprocal**2
        for step in range(1, count):
            inverse[j + step, middle - step] = np.conj(right[step - 1])
            variance -= reciprocal * (triangle[j, step] * np.conj(right[step - 1])).real
        inverse[j, middle] = variance


@kernel
def covariances(
    inverse: NDArray,
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    weights: NDArray,
    out: NDArray,
) -> None:
    """Add Σ_k weights[k] U_k (AᴴA)⁻¹ U_kᴴ to `out`, from the band that `invert` gives.

    Row i of U_k is row i · len(weights) + k of a compressed sparse matrix. All entries of one U_k
    must lie within the band of each other.
    """
    middle, count = inverse.shape[1] // 2, len(weights)
    for k in range(count):
        for i in range(len(out)):
            for a in range(starts[i * count + k], starts[i * count + k + 1]):
                factor, row = weights[k] * values[a], inverse[columns[a]]
                for j in range(len(out)):
                    for b in range(starts[j * count + k], starts[j * count + k + 1]):
                        entry = row[middle + columns[b] - columns[a]]
                        out[i, j] += factor * entry * np.conj(values[b])

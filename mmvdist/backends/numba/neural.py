"""The small network of `backends.jax.network`. A block of pixels passes all layers in the cache."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import kernel, loop
from mmvdist.backends.numba.lanes import LANES, add_multiple, load_four, repeated, store

BLOCK = 128  # pixels, in rows of this length
ZERO, ONE = np.float32(0), np.float32(1)


@loop
def _layer(matrix: NDArray, values: NDArray, out: NDArray) -> None:
    """`matrix`, whose last column is the bias, times a block. Two rows go at once."""
    rows, columns = matrix.shape
    for row in range(0, rows, 2):
        first, second = row * columns, min(row + 1, rows - 1) * columns
        for at in range(0, BLOCK, 4 * LANES):
            one, other = (
                repeated(matrix, first + columns - 1),
                repeated(matrix, second + columns - 1),
            )
            upper, lower = (one, one, one, one), (other, other, other, other)
            for column in range(columns - 1):
                pixels = load_four(values, column * BLOCK + at, LANES)
                upper = add_multiple(upper, repeated(matrix, first + column), pixels)
                lower = add_multiple(lower, repeated(matrix, second + column), pixels)
            for place in range(4):
                store(out, row * BLOCK + at + place * LANES, upper[place])
                store(out, (row + 1) * BLOCK + at + place * LANES, lower[place])


@kernel
def evaluate(ones: tuple, others: tuple, matrices: tuple, least: float, out: NDArray) -> None:
    widest = len(ones)
    for matrix in matrices:
        widest = max(widest, len(matrix) + 1)
    values, found = np.zeros(widest * BLOCK, out.dtype), np.zeros(widest * BLOCK, out.dtype)
    for start in range(0, out.shape[1], BLOCK):
        count = min(BLOCK, out.shape[1] - start)
        for number in range(len(ones)):
            a, b, row = ones[number][start:], others[number][start:], values[number * BLOCK :]
            for i in range(count):
                row[i] = np.sqrt(a[i] / (a[i] + b[i]) + least)
        for matrix in matrices:
            _layer(matrix, values, found)
            for i in range(len(matrix) * BLOCK):
                values[i] = max(found[i], ZERO)
        for number in range(len(out)):
            row, factors = found[number * BLOCK :], out[number, start:]
            for i in range(count):
                root = row[i] + np.sqrt(ONE + row[i] * row[i])
                factors[i] = root * root

"""Metropolis moves of each variance of a banded problem with x integrated out, in linear time.

A window of a few unknowns slides along the record. Gaussian elimination from the far end has summed
up what lies ahead of it, and elimination from the near end what lies behind, with the variances as
they are by now. So the window's own small matrix tells exactly what a change within it does to the
integral over x (Gerlach, Carter and Kohn, 2000).

The unknowns are taken as deviations from the mean at the start of the sweep. A window holds the
upper triangle of their precision, and beside that its right-hand sides, which start as zeros.
Arrays are all real or all complex, and the first axis counts the independent blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import formula, kernel
from mmvdist.backends.numba.variances import Variances, log_prior, variance_at

SHORT_STEP, LONG_STEP = 2.5, 14.0  # the most that a move adds to log t, in widths of its law


class Rows(NamedTuple):
    """The rows of the transform, which are the same in every block."""

    values: NDArray  # (row, entry), from the column `first`
    first: NDArray
    means: NDArray  # (block, row, side): each row times the mean
    members: NDArray  # (owner, member): the rows of each variance, filled up with −1
    order: NDArray  # the owners, sorted by `starts`
    starts: NDArray  # the first column that an owner's rows reach
    stops: NDArray


@kernel
def add_normal_equations(values: NDArray, first: NDArray, scales: NDArray, band: NDArray) -> None:
    """Add AᴴA of a `Band` with these scales to `band` (column, distance from the diagonal)."""
    width = values.shape[1]
    for r in range(len(values)):
        for a in range(width):
            factor = scales[r] ** 2 * np.conj(values[r, a])
            for b in range(a, width):
                band[first[r] + a, b - a] += factor * values[r, b]


@kernel
def eliminate_ahead(band: NDArray, ahead: NDArray) -> None:
    """Fill `ahead` (column, block, size, size) with the window that begins at each column.

    `band` (block, column, distance) has `size` − 1 columns more, and is used up.
    """
    size, width = ahead.shape[2], band.shape[2]
    for column in range(len(ahead) - 1, -1, -1):
        last = column + size - 1
        for block in range(len(band)):
            for a in range(size):
                for b in range(a, min(size, a + width)):
                    ahead[column, block, a, b] = band[block, column + a, b - a]
            for far in range(1, width):
                factor = band[block, last - far, far] / band[block, last, 0].real
                for near in range(1, far + 1):
                    entry = np.conj(band[block, last - near, near])
                    band[block, last - far, far - near] -= factor * entry


@formula
def _load(ahead: NDArray, column: int, behind: NDArray, window: NDArray) -> None:
    size = window.shape[1]
    for block in range(len(window)):
        for a in range(size):
            for b in range(a, size):
                window[block, a, b] = behind[block, a, b] + ahead[column, block, a, b]
            for b in range(size, window.shape[2]):
                window[block, a, b] = behind[block, a, b]


@formula
def _slide(window: NDArray, behind: NDArray) -> None:
    """Eliminate the window's first unknown into `behind`, and move that on by one column."""
    size = window.shape[1]
    for block in range(len(window)):
        for a in range(1, size):
            factor = np.conj(window[block, 0, a]) / window[block, 0, 0].real
            for b in range(a, window.shape[2]):
                value = behind[block, a, b] - factor * window[block, 0, b]
                behind[block, a - 1, b - 1 if b < size else b] = value
            behind[block, a - 1, size - 1] = 0
        for b in range(size - 1, window.shape[2]):
            behind[block, size - 1, b] = 0


@formula
def _reweigh(rows: Rows, owner: int, change: float, column: int, window: NDArray) -> float:
    """Add `change` to the weight of the owner's rows. Returns that of the log density at 0."""
    size, energy = window.shape[1], 0.0
    for member in range(rows.members.shape[1]):
        row = rows.members[owner, member]
        if row < 0:
            break
        offset = rows.first[row] - column
        reach = min(rows.values.shape[1], size - offset)
        for block in range(len(window)):
            for side in range(rows.means.shape[2]):
                mean = rows.means[block, row, side]
                energy += mean.real**2 + mean.imag**2
            for a in range(reach):
                factor = change * np.conj(rows.values[row, a])
                for b in range(a, reach):
                    window[block, offset + a, offset + b] += factor * rows.values[row, b]
                for side in range(rows.means.shape[2]):
                    window[block, offset + a, size + side] -= factor * rows.means[block, row, side]
    return -change * energy / 2


@formula
def _log_integral(window: NDArray, sharing: int) -> float:
    """That of the window's Gaussians, by an elimination that uses `window` up."""
    size, quadratic, log_determinant, product = window.shape[1], 0.0, 0.0, 1.0
    for block in range(len(window)):
        for pivot in range(size):
            if not window[block, pivot, pivot].real > 0:  # lost in rounding
                return np.nan
            inverse = 1 / window[block, pivot, pivot].real
            for a in range(pivot + 1, size):
                factor = np.conj(window[block, pivot, a]) * inverse
                for b in range(a, window.shape[2]):
                    window[block, a, b] -= factor * window[block, pivot, b]
            for b in range(size, window.shape[2]):
                entry = window[block, pivot, b]
                quadratic += (entry.real**2 + entry.imag**2) * inverse
            product *= inverse
            if not 1e-200 < product < 1e200:  # a logarithm costs as much as the whole window
                log_determinant, product = log_determinant - np.log(product), 1.0
    return (quadratic - sharing * (log_determinant - np.log(product))) / 2


@kernel
def sweep(
    ahead: NDArray, rows: Rows, variances: Variances, width: float, sharing: int, uniform: NDArray
) -> None:
    """Offer each variance a short step, a long one, and a swap with the next in the order.

    `sharing` real vectors have each block's precision. `uniform` is (owner, 3, 2).
    """
    blocks, size, log_t = ahead.shape[1], ahead.shape[2], variances.log_t
    behind = np.zeros((blocks, size, size + rows.means.shape[2]), ahead.dtype)
    window, column = np.zeros_like(behind), 0
    for place, owner in enumerate(rows.order):
        while column < rows.starts[owner]:
            _load(ahead, column, behind, window)
            _slide(window, behind)
            column += 1
        other = rows.order[min(place + 1, len(rows.order) - 1)]
        can_swap = other != owner and rows.stops[other] <= column + size
        _load(ahead, column, behind, window)
        present = _log_integral(window, sharing)
        for move in range(3 if can_swap else 2):
            step = (2 * uniform[owner, move, 0] - 1) * width * (LONG_STEP if move else SHORT_STEP)
            moved = (owner, other)
            proposed = (log_t[other] if move == 2 else log_t[owner] + step), log_t[owner]
            count, gain = 2 if move == 2 else 1, 0.0
            _load(ahead, column, behind, window)
            for one in range(count):
                before = variance_at(variances, moved[one], log_t[moved[one]])
                after = variance_at(variances, moved[one], proposed[one])
                gain += log_prior(variances, moved[one], proposed[one], after)
                gain -= log_prior(variances, moved[one], log_t[moved[one]], before)
                gain += _reweigh(rows, moved[one], 1 / after - 1 / before, column, window)
            integral = _log_integral(window, sharing)
            if not np.log(uniform[owner, move, 1]) < gain + integral - present:
                continue
            present = integral
            for one in range(count):
                before = variance_at(variances, moved[one], log_t[moved[one]])
                after = variance_at(variances, moved[one], proposed[one])
                _reweigh(rows, moved[one], 1 / after - 1 / before, column, behind)
                log_t[moved[one]] = proposed[one]

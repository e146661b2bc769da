"""Weighted least squares with a banded matrix, in time and memory linear in its length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mmvdist.operators.sparse import Sparse

FAINT = 1e-30  # a row of this scale or weight changes nothing


def spans(matrix: Sparse, places: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The rows that have entries, and where each begins and stops if columns move to `places`."""
    filled, columns = np.flatnonzero(np.diff(matrix.indptr)), places[matrix.indices]
    starts = matrix.indptr[filled]
    return filled, np.minimum.reduceat(columns, starts), np.maximum.reduceat(columns, starts) + 1


def width(matrix: Sparse, places: NDArray) -> int:
    """The most columns that a row spans."""
    _, first, stop = spans(matrix, places)
    return int((stop - first).max(initial=1))


@dataclass(frozen=True)
class Band:
    """A matrix as `backends.numba.givens` takes it, with its rows and columns reordered."""

    rows: NDArray  # which row of the matrix each one is
    places: NDArray  # where each column of the matrix lies
    ranks: NDArray  # where each row of the matrix lies
    values: NDArray
    first: NDArray
    stop: NDArray

    @classmethod
    def of(cls, matrix: Sparse, places: NDArray) -> "Band":
        height, lengths = matrix.shape[0], np.diff(matrix.indptr)
        filled, *ends = spans(matrix, places)
        first, stop = np.zeros((2, height), int)
        first[filled], stop[filled] = ends
        widest = (stop - first).max()
        # Short rows come first, which saves them the rotations that longer ones will need.
        rows, ranks = np.argsort(first * widest + stop, kind="stable"), np.empty(height, int)
        ranks[rows] = np.arange(height)
        values, owners = np.zeros((height, widest), matrix.dtype), np.repeat(ranks, lengths)
        first, stop = first[rows], np.maximum.accumulate(stop[rows])
        values[owners, places[matrix.indices] - first[owners]] = matrix.data
        return cls(rows, places, ranks, values, first, stop)


class LeastSquares:
    """min ‖diag(scales) A x − b‖, for a `Band` A. Arguments and answers are in A's own order."""

    def __init__(self, band: Band, scales: NDArray):
        from mmvdist.backends.numba import givens  # Numba loads only for a banded problem

        self.band, self.kernels, self.scales = band, givens, scales[band.rows]
        self.triangle = np.zeros((len(band.places), band.values.shape[1]), band.values.dtype)
        cosines, sines = np.empty(band.values.shape), np.empty_like(band.values)
        self.rotations = band.first, band.stop, cosines, sines
        givens.factorise(
            band.values, self.scales, band.first, band.stop, self.triangle, cosines, sines
        )

    def solve(self, b: NDArray) -> tuple[NDArray, NDArray]:
        """x and the residuals, for each column of `b`."""
        left = b.take(self.band.rows, 0)
        fitted = np.zeros((len(self.triangle), b.shape[1]), b.dtype)
        self.kernels.project(*self.rotations, self._columns(left), self._columns(fitted))
        return self.coloured(fitted), left.take(self.band.ranks, 0)

    def coloured(self, white: NDArray) -> NDArray:
        """T⁻¹ of each column, which it overwrites. White noise gets the covariance (AᴴA)⁻¹."""
        self.kernels.substitute(self.triangle, self._columns(white))
        return white.take(self.band.places, 0)

    def _columns(self, values: NDArray) -> NDArray:
        """A real matrix takes the real and imaginary parts as columns of their own."""
        return values.view(self.triangle.dtype)

    @cached_property
    def leverages(self) -> NDArray:
        """How much of each row's own b its fit repeats."""
        return self._shares(1.0)

    @cached_property
    def residual_shares(self) -> NDArray:
        """1 − `leverages`, accurate where it is small."""
        return self._shares(0.0)

    def _shares(self, of_fit: float) -> NDArray:
        shares = np.empty(len(self.band.rows))
        self.kernels.shares(*self.rotations, of_fit, shares)
        return shares[self.band.ranks]

    def variances(self) -> NDArray:
        """The diagonal of (AᴴA)⁻¹: the leverages of faint rows that each measure one unknown.

        Takahashi's recursion would lose its digits over a long stretch with no change point. The
        faint rows join T and not A, whose rotations leave rounding errors that would drown them.
        """
        size, width = self.triangle.shape
        values = np.zeros((2 * size, width), self.triangle.dtype)
        values[::2], values[1::2, 0] = self.triangle, FAINT
        rows, first = np.arange(2 * size), np.repeat(np.arange(size), 2)
        band = Band(rows, self.band.places, rows, values, first, np.minimum(first + width, size))
        return LeastSquares(band, np.ones(2 * size)).leverages[1::2][band.places] / FAINT**2

    def covariance(self, rows: Sparse, weights: NDArray, width: int) -> NDArray:
        """Σ_k weights[k] U_k (AᴴA)⁻¹ U_kᴴ, where U_k is `rows[k :: len(weights)]`.

        No U_k may span more than `width` columns.
        """
        triangle = np.pad(self.triangle, [(0, 0), (0, max(width - self.triangle.shape[1], 0))])
        inverse = np.zeros((len(triangle), 2 * triangle.shape[1] - 1), triangle.dtype)
        self.kernels.invert(triangle, inverse)
        size, dtype = rows.shape[0] // len(weights), np.result_type(inverse, rows.dtype)
        entries = rows.indptr.astype(int), self.band.places[rows.indices], rows.data.astype(dtype)
        total = np.zeros((size, size), dtype)
        self.kernels.covariances(inverse.astype(dtype, copy=False), *entries, weights, total)
        return total

    def log_determinant(self) -> float:
        """That of AᴴA, with the scales in A."""
        return 2 * float(np.log(self.triangle[:, 0].real).sum())

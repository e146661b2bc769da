"""The Gaussian of a sparse x under a matrix with few rows, from the covariance of the data.

That covariance, C = F diag(θ) Fᴴ + σ² I, has one row for each measurement, so a round costs only
in proportion to the number of unknowns. Vectors that are alike share one factor of it, and enter
only through their second moments. This is plain NumPy, since at these sizes compiling would take
far longer than the whole run.
"""

import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from mmvdist.arrays import from_parts
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.uncertainty.spread import Spread

JITTER = 1e-14  # of C's trace, which keeps it positive for data without noise


class DataSpace(Group):
    """A group with its whitened arrays, whose first axis counts its distinct matrices."""

    white_matrices: NDArray = eqx.field(kw_only=True)  # (distinct, measurement, unknown)
    white_y: NDArray = eqx.field(kw_only=True)  # (distinct, measurement, vector)
    # With the same second moments, and no more vectors than measurements.
    few_y: NDArray = eqx.field(kw_only=True)

    @classmethod
    def build(cls, group: Group) -> "DataSpace":
        distinct = 1 if group.alike else group.count
        deviations = np.sqrt(np.asarray(group.noise_variance, float))[:distinct, None, None]
        matrices = np.asarray(group.matrices()) / deviations
        y = np.asarray(group.y).reshape(distinct, -1, matrices.shape[1]).mT / deviations
        if group.real and np.iscomplexobj(y):
            matrices, y = (np.concatenate([each.real, each.imag], 1) for each in (matrices, y))
        few_y = y
        if y.shape[2] > y.shape[1]:
            few_y = np.conj(np.linalg.qr(y.conj().mT, mode="r")).mT
        return group.extended(cls, white_matrices=matrices, white_y=y, few_y=few_y)

    def column_power(self) -> NDArray:
        """The mean square of each column, over the noise variance."""
        return _squares(self.white_matrices) / math.prod(self.white_matrices.shape[:2])

    def _whitener(self, theta: NDArray, noise_factor: float) -> NDArray:
        """W with Wᴴ W = C⁻¹."""
        covariance = (self.white_matrices * theta.ravel()) @ self.white_matrices.conj().mT
        jitter = JITTER * np.trace(covariance, axis1=1, axis2=2).real.max()
        covariance += (noise_factor + jitter) * np.eye(covariance.shape[1])
        (invert,) = get_lapack_funcs(("trtri",), (covariance,))
        return np.stack([invert(root, lower=True)[0] for root in np.linalg.cholesky(covariance)])

    def moments(self, theta: NDArray, noise_factor: float) -> Moments:
        """Those of the posterior. There is no `change`, since x itself is not formed."""
        whitener = self._whitener(theta, noise_factor)
        columns, y = whitener @ self.white_matrices, whitener @ self.few_y
        sharing = self.components // len(whitener)  # the real numbers that one matrix measures
        explained = sharing * theta * _squares(columns).reshape(theta.shape)  # the prior's share
        pivots = np.diagonal(whitener, axis1=1, axis2=2).real
        of_covariance = -sharing * np.log(noise_factor * pivots**2).sum()  # log det (C / σ²)
        return Moments(
            energy=theta**2 * _squares(y.conj().mT @ columns).reshape(theta.shape),
            misfit=_squares(noise_factor * (whitener.conj().mT @ y)).sum(),
            residual=0.0,
            variance=theta * (self.components - explained),
            fit=noise_factor * explained.sum(),
            log_determinant=of_covariance - self.components * np.log(theta).sum(),
        )

    def mean(self, theta: NDArray, noise_factor: float) -> NDArray:
        """x, as (vector, *shape)."""
        whitener = self._whitener(theta, noise_factor)
        mean = (whitener @ self.white_y).mT @ (whitener @ self.white_matrices).conj()
        return theta * mean.reshape(-1, *theta.shape)

    def residual_shares(self, theta: NDArray, noise_factor: float) -> NDArray:
        """1 minus the leverage of each measurement. It broadcasts to the data."""
        shares = noise_factor * np.sum(abs(self._whitener(theta, noise_factor)) ** 2, 1)
        return shares.reshape(len(shares), -1, *self.forward.out_shape).mean(1)

    def deviations(self, theta: NDArray, noise_factor: float) -> Callable[[int], NDArray]:
        """A draw of x − mean is the mean's error, for a signal and noise drawn from the model."""
        whitener = self._whitener(theta, noise_factor)
        columns, flat = whitener @ self.white_matrices, theta.ravel()
        distinct, measurements, unknowns = columns.shape
        shape = (unknowns + measurements, 2 if np.iscomplexobj(self.white_y) else 1)

        def draw(number: int) -> NDArray:
            seeds = [(vector, number) for vector in np.asarray(self.index).tolist()]
            parts = np.stack([np.random.default_rng(seed).normal(size=shape) for seed in seeds])
            white = np.reshape(from_parts(parts, -1), (distinct, -1, shape[0]))
            x, noise = white[..., :unknowns] * np.sqrt(flat), white[..., unknowns:]
            data = x @ columns.mT + math.sqrt(noise_factor) * noise @ whitener.mT
            return (x - flat * (data @ columns.conj())).reshape(-1, *theta.shape)

        return draw

    def spread(self, theta: NDArray, noise_factor: float) -> Spread:
        deviation, flat = self.deviations(theta, noise_factor), theta.ravel()

        def variance() -> NDArray:
            columns = self._whitener(theta, noise_factor) @ self.white_matrices
            left = (flat - flat**2 * np.sum(abs(columns) ** 2, 1)).clip(0)
            return self.signal_variance(np.repeat(left, self.white_y.shape[2], 0))

        return Spread(lambda number: (self.signal(deviation(number)), 0.0), variance)


def _squares(matrices: NDArray) -> NDArray:
    """The sum of squares of each column, over a stack of matrices."""
    return np.einsum("dmn,dmn->n", matrices.conj(), matrices).real

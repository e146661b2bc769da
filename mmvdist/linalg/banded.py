"""The Gaussian of records whose operators are banded, exactly and in linear time.

Its mean solves F x / σ ≈ y / σ and R x / √θ ≈ 0 together, by least squares. The posterior variance
of a row of F x or R x follows from that row's leverage. Vectors that are alike are the right-hand
sides of one system, and others are its blocks.
"""

import math
from dataclasses import replace
from typing import Self, TypeGuard

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, change, from_parts, squared
from mmvdist.linalg.group import Group, keep_on_host
from mmvdist.linalg.layout import Layout
from mmvdist.linalg.least_squares import FAINT, LeastSquares
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared
from mmvdist.operators.base import reshaped
from mmvdist.operators.matrix import SparseMatrix
from mmvdist.operators.sparse import Sparse
from mmvdist.uncertainty.spread import Spread

keep_on_host(Layout)


class Banded(Prepared):
    """A group with its `Layout`. To a compiled function it is a plain `Prepared` group."""

    layout: Layout = eqx.field(kw_only=True)

    @classmethod
    def laid_out(cls, group: Group) -> "Banded":
        layout = _layout(group)
        back = layout.forward.conj().T @ _columns(group.y, layout.forward.shape[0])
        back = _vectors(back, group.forward.in_shape).astype(group.y.dtype)
        return group.extended(cls, back=back, layout=layout)

    def apart(self) -> "Banded":
        """With a block for each vector, so that each may have its own weights or noise level."""
        return self.laid_out(replace(self, alike=False)) if self.alike and self.count > 1 else self

    def single(self, place: int) -> Self:
        one = super().single(place)
        return replace(one, layout=_layout(one)) if is_laid_out(self) else one

    def with_transform(self, matrix: Sparse) -> Self:
        """For signals that are stacked: with a transform that mixes the present one's rows."""
        transform = reshaped(
            SparseMatrix(matrix), self.transform.in_shape, self.transform.out_shape
        )
        return replace(self, transform=transform, layout=replace(self.layout, transform=matrix))

    def fitted(self, x: NDArray) -> NDArray:
        forward = self.layout.forward
        return _vectors(forward @ _columns(x, forward.shape[1]), self.forward.out_shape)

    def guess(self) -> tuple[NDArray, Array]:
        """`Group.backproject` and its energy, with nothing to compile."""
        forward, transform = self.layout.forward, self.layout.transform
        back = _columns(self.back, forward.shape[1])
        top, bottom = (
            squared(each.T.reshape(self.count, -1)).sum(1) for each in (back, forward @ back)
        )
        x = back.T.reshape(self.count, -1) * (top / np.where(bottom > 0, bottom, 1))[:, None]
        energy = self.pool(squared(transform @ _columns(x, forward.shape[1])).sum(1))
        return x.reshape(self.back.shape).astype(self.y.dtype), energy


def is_laid_out(group: Group) -> TypeGuard[Banded]:
    """Whether the group is prepared for banded solves. Under `jit` it has lost its layout."""
    return isinstance(group, Banded) and group.layout is not None


class BandedGaussian:
    """The posterior of a `Banded` group, given the weights of its rows, or each vector's own.

    `of_forward` are any factors on the rows of the layout's F, which the data have already.
    """

    def __init__(
        self, group: Banded, weights: Array, noise_factor: Scalar, of_forward: NDArray | None = None
    ):
        group = group.apart() if np.ndim(weights) > len(group.rows) else group
        self.group, self.noise_factor = group, float(noise_factor)
        self.measurements = group.layout.forward.shape[0]
        blocks = 1 if group.alike else group.count
        variances = np.asarray(group.noise_variance, float)[:blocks] * self.noise_factor
        of_data = np.repeat(variances**-0.5, self.measurements // blocks)
        rows = (blocks, *group.transform.out_shape)
        # A row's energy is read off its weighted residual, so no weight may be zero.
        self.weights = np.broadcast_to(np.asarray(weights, float).clip(FAINT), rows).ravel()
        self.scales = np.concatenate([of_data, np.sqrt(self.weights)])
        scales = self.scales
        if of_forward is not None:
            scales = np.concatenate([of_data * of_forward.ravel(), scales[self.measurements :]])
        self.system = LeastSquares(group.layout.band, scales)
        self.sharing = group.count // blocks * (1 if group.real else 2)  # real numbers, of a row

    def solve(self, start: Array, linear: Array | None = None) -> tuple[NDArray, Moments]:
        """The `mean`, with its change from `start`."""
        x, moments = self.mean(linear)
        return x, moments._replace(change=change(x, np.asarray(start)))

    def mean(self, linear: Array | None = None) -> tuple[NDArray, Moments]:
        """With its energy and misfit. `linear` is as for `e_step`, and needs one real vector."""
        group, cut = self.group, self.measurements
        y = _columns(group.y, cut)
        b = np.zeros((len(self.scales), y.shape[1]), y.dtype)
        np.multiply(y, self.scales[:cut, None], out=b[:cut])
        if linear is not None:  # it moves the prior mean of each row to linear / weight
            b[cut:, 0] = np.ravel(linear) / self.scales[cut:]
        x, residuals = self.system.solve(b)
        residuals[cut:] -= b[cut:]  # which leaves −√weights R x
        pull = -np.vdot(b[cut:], residuals[cut:]).real  # linearᵀ R x
        squares = np.einsum("rv,rv->r", residuals.view(float), residuals.view(float))
        energy = group.pool(squares[cut:] / self.weights)
        misfit = (squares[:cut].sum() - 2 * pull) * self.noise_factor
        x = _vectors(x, group.forward.in_shape).astype(group.y.dtype, copy=False)
        return x, Moments(energy, misfit, residual=0.0)

    def coefficients(self, x: NDArray) -> NDArray:
        """R x, with a column for each right-hand side."""
        transform = self.group.layout.transform
        return transform @ _columns(x, transform.shape[1])

    def with_variances(self, moments: Moments) -> Moments:
        leverages, cut = 1 - self.system.residual_shares, self.measurements
        return moments._replace(
            variance=self.sharing * self.group.pool(leverages[cut:] / self.weights),
            fit=self.sharing * self.noise_factor * leverages[:cut].sum(),
            log_determinant=self.sharing * self.system.log_determinant(),
        )

    def second_moments(self, x: NDArray, factors: NDArray, rows: "Sparse | None" = None) -> NDArray:
        """Σ_k factors[k] E[z_k z_kᴴ], where z_k holds row k of each signal, and x is the mean.

        Signals that are stacked may have other `rows` than their transform's: a column of such
        transforms, none of which reaches further than that one.
        """
        group, layout, factors = self.group, self.group.layout, np.ravel(factors).astype(float)
        rows = layout.transform if rows is None else rows
        z = (rows @ _columns(x, rows.shape[1])).T.reshape(-1, len(factors))
        if group.stacked:
            spread = self.system.covariance(rows, factors, layout.width)
        else:  # the signals are independent under the posterior
            variances = (1 - self.system.residual_shares[self.measurements :]) / self.weights
            spread = np.eye(len(z)) * (variances.reshape(-1, len(factors)) @ factors)
        return (z * factors) @ z.conj().T + (1 if group.real else 2) * spread

    def residual_shares(self) -> NDArray:
        """1 minus the leverage of each measurement. It broadcasts to the data."""
        shares = self.system.residual_shares[: self.measurements]
        return shares.reshape(-1, *self.group.forward.out_shape)

    def deviation(self, number: int) -> NDArray:
        """A draw of x − mean. Each vector's depends on `number` and its index alone."""
        group = self.group
        shape = (1 if group.real else 2, math.prod(group.forward.in_shape))
        seeds = [(vector, number) for vector in np.asarray(group.index).tolist()]
        white = np.stack([np.random.default_rng(seed).normal(size=shape) for seed in seeds])
        return self.coloured(from_parts(white, 1))

    def coloured(self, white: NDArray) -> NDArray:
        """A draw of x − mean, from standard normal numbers for each vector."""
        columns = np.array(_columns(white, len(self.group.layout.places)), order="C")
        return _vectors(self.system.coloured(columns), self.group.forward.in_shape)

    def spread(self) -> Spread:
        group = self.group

        def variance() -> NDArray:
            found = self.system.variances().reshape(-1, *group.forward.in_shape)
            return group.signal_variance(np.repeat(found, group.count // len(found), 0))

        return Spread(lambda number: (group.signal(self.deviation(number)), 0.0), variance)


def _layout(group: Group) -> Layout:
    layout = Layout.of(group)
    assert layout is not None, "the survey has found every group to be banded"
    return layout


def _columns(vectors: Array, height: int) -> NDArray:
    """A group's array in double precision, as the right-hand sides of a system of this height."""
    return np.asarray(vectors, np.result_type(vectors.dtype, float)).reshape(-1, height).T


def _vectors(columns: NDArray, shape: tuple[int, ...]) -> NDArray:
    return columns.T.reshape(-1, *shape)

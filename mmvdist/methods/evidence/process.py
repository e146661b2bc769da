"""The vector autoregression of `stationary`, z_k = Π u_k + e_k, and how it is learned."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.messages import ProblemInfo
from mmvdist.methods.evidence.shrinkage import shrunk
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.expectation import TINY
from mmvdist.noise.whitening import inverse_root
from mmvdist.reductions import ABSENT, Sum


class Process(NamedTuple):
    """The shared state. The innovations e_k have the covariance θ C."""

    theta: NDArray  # the same for all rows
    noise_factor: float
    covariance: NDArray  # C
    coefficients: NDArray  # Π, of (vectors, order · vectors)
    least_noise: float = 0.0  # what a random walk took for noise stays so, though Π could fit it
    price: float = 0.0  # the log evidence that it costs to learn Π
    spent: float = 0.0  # how many real numbers of Π the data determine
    cost: float = math.inf  # minus the log evidence, with that price
    used: float = 0.0  # the share of the measurements that the fit uses up
    rival: selecting.Shared = ABSENT  # the selection of rows, until it has lost
    lead: float = math.inf  # in log evidence over that, beyond what a clear win takes

    @property
    def order(self) -> int:
        return self.coefficients.shape[1] // len(self.coefficients)

    def root(self) -> NDArray:
        """C^(-1/2)."""
        return inverse_root(self.covariance, "the learned covariance")

    def innovations(self) -> NDArray:
        """The matrix that takes z_k above u_k to e_k."""
        return np.hstack([np.eye(len(self.coefficients)), -self.coefficients])


class Products(NamedTuple):
    """The outer product of z_k above u_k with itself, summed over k."""

    expected: Sum[NDArray]  # under the posterior
    of_mean: Sum[NDArray]  # for the posterior mean alone


def learned(info: ProblemInfo, last: Process, products: Products) -> Process:
    """The next Π, C and θ, from the posterior under the `last` ones.

    Expectation-maximisation would take hundreds of rounds to shrink the directions of C in which
    there is only noise. MacKay's rule counts just the innovations that the data determine, and here
    it does so in each direction. It works where the last innovations are white.
    """
    process = _regressed(info, last, products.expected) if last.order else last
    root, identity = last.root() / last.theta.mean() ** 0.5, np.eye(info.vectors)
    before = _congruent(root @ last.innovations(), products.expected)
    after = _congruent(root @ process.innovations(), products.expected)
    energy = _congruent(root @ last.innovations(), products.of_mean)
    numbers = last.theta.size * info.components / info.vectors
    determined = numbers * identity - (before - energy)
    # Without the energy that Π has fitted away, a pure wave would take θ to zero.
    energy = energy + process.spent / info.vectors * identity
    by_mackay = _congruent(_power(determined, -0.5), energy)
    # The new Π shrinks that by as much as it shrinks the second moments.
    white = _congruent(_power(after, 0.5) @ _power(before, -0.5), by_mackay)
    found = _congruent(np.linalg.inv(root), white)
    theta = np.full(info.rows, max(np.trace(found).real / info.vectors, TINY))
    return process._replace(theta=theta, covariance=shrunk(found, theta.size))


def _regressed(info: ProblemInfo, process: Process, products: NDArray) -> Process:
    """With the next Π: that of least squares, shrunk by the share that chance would give it.

    This is the posterior mean under Zellner's g-prior, with the g of the largest evidence.
    """
    cross, gram = products[: info.vectors, info.vectors :], products[info.vectors :, info.vectors :]
    sizes = np.sqrt(gram.diagonal().real)
    fitted = (cross / sizes) @ np.linalg.pinv(gram / np.outer(sizes, sizes), hermitian=True) / sizes
    innovations = process.theta.mean() * process.covariance
    explained = np.trace(np.linalg.solve(innovations, fitted @ cross.conj().T)).real
    unknowns = fitted.shape[1] * info.components
    strength = max(explained / unknowns, 1.0)
    kept = 1 - 1 / strength
    price = unknowns * (math.log(strength) + kept) / 2
    return process._replace(coefficients=kept * fitted, price=price, spent=kept * unknowns)


def _congruent(side: NDArray, middle: NDArray) -> NDArray:
    return side @ middle @ side.conj().T


def _power(matrix: NDArray, exponent: float) -> NDArray:
    """Of a Hermitian matrix that is positive, but for rounding errors."""
    values, vectors = np.linalg.eigh(matrix)
    return _congruent(vectors, np.diag(np.maximum(values, TINY) ** exponent))

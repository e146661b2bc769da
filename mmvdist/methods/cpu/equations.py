"""The normal equations (FᴴF + σ² Rᴴ diag(weights) R) x = Fᴴ y, and their solution by CG."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import saxpy

from mmvdist.kernels import threads
from mmvdist.linalg import Accuracy
from mmvdist.methods.cpu.encoding import Encoding

EPSILON = float(np.finfo(np.float32).eps)


class Solution(NamedTuple):
    x: NDArray
    residual: float  # relative to the right-hand side
    product: NDArray  # the matrix times x


class Probe(NamedTuple):
    """Random signs behind a draw of x − mean, as in `linalg.variances`."""

    back: NDArray  # Fᴴ times the signs on the data
    rows: NDArray  # the signs on the rows of R


class Equations(ABC):
    """The normal equations of one round. A subclass brings the frame R and the weights."""

    def __init__(self, encoding: Encoding, noise_factor: float):
        self.encoding, self.noise_variance = encoding, float(noise_factor) * encoding.noise_variance

    @abstractmethod
    def prior_term(self, x: NDArray) -> NDArray:
        """σ² Rᴴ diag(weights) R x."""

    @abstractmethod
    def prior_noise(self, signs: NDArray) -> NDArray:
        """σ Rᴴ diag(√weights) signs."""

    @abstractmethod
    def precondition(self, residual: NDArray) -> NDArray:
        """Roughly the solution for the right-hand side `residual`."""

    def matrix(self, x: NDArray) -> NDArray:
        out = self.prior_term(x)
        threads.each(lambda vector: self.encoding.add_gram(x, vector, out), range(x.shape[1]))
        return out

    def draw(self, probe: Probe, start: NDArray, accuracy: Accuracy) -> Solution:
        """The draw of x − mean that the `probe` gives."""
        right = math.sqrt(self.noise_variance) * (probe.back + self.prior_noise(probe.rows))
        return self.solve(right, start, accuracy)

    def solve(self, right: NDArray, start: NDArray, accuracy: Accuracy) -> Solution:
        """As `linalg.cg.conjugate_gradients`."""
        x = start.copy()
        residual = right - self.matrix(x) if x.any() else right.copy()
        direction = self.precondition(residual)
        size = _dot(residual, direction)
        scale = max(_dot(x, right) + _dot(x, residual), 0) + size
        goal = max(max(accuracy.tolerance, EPSILON) ** 2 * scale, accuracy.reduction**2 * size)
        for _ in range(accuracy.max_steps):
            if size <= goal:
                break
            image = self.matrix(direction)
            curvature = _dot(direction, image)
            length = size / curvature if curvature > 0 else 0.0
            _add_multiple(length, direction, x)
            _add_multiple(-length, image, residual)
            preconditioned, last_size = self.precondition(residual), size
            size = _dot(residual, preconditioned)
            _add_multiple(size / last_size, direction, preconditioned)
            direction = preconditioned
        return Solution(x, math.sqrt(abs(size) / scale) if scale > 0 else 0.0, right - residual)


def _dot(one: NDArray, other: NDArray) -> float:
    return float(np.vdot(one, other))


def _add_multiple(factor: float, values: NDArray, total: NDArray) -> None:
    """total += factor · values, with no temporary array."""
    saxpy(values.reshape(-1), total.reshape(-1, copy=False), a=factor)


def from_group_order(x: NDArray) -> NDArray:
    """A group's unknowns (vector, part, set, row, column) in the order that is used here."""
    return np.ascontiguousarray(np.reshape(x, (*x.shape[:3], -1)).transpose(2, 0, 1, 3))


def to_group_order(x: NDArray, shape: tuple[int, ...]) -> NDArray:
    """The inverse of `from_group_order`, as a view."""
    return x.reshape(*x.shape[:3], *shape).transpose(1, 2, 0, 3, 4)

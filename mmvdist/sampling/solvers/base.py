"""What a sweep asks of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, Shape
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior


@dataclass(frozen=True)
class Solver(ABC):
    """It draws x given all else. Its random numbers are `uniform` between 0 and 1."""

    @abstractmethod
    def shape_for_x(self, posterior: Posterior) -> Shape:
        """Of the `uniform` that `draw_x` takes."""

    @abstractmethod
    def draw_x(self, posterior: Posterior, draw: Draw, uniform: Array) -> tuple[Array, Scalar]:
        """A draw of x, and the most steps of conjugate gradients that any vector took."""

    def rivals(self, posterior: Posterior, draw: Draw) -> Array:
        """Before the first sweep: what `move_variances` needs to know of its rows."""
        return jnp.zeros((0, 0), int)


@dataclass(frozen=True)
class ExactSolver(Solver):
    """It factorises, so the other unknowns can move with x integrated out."""

    @abstractmethod
    def log_marginal(self, posterior: Posterior, draw: Draw) -> Scalar:
        """As in `Posterior`."""

    @abstractmethod
    def shape_for_variances(self, posterior: Posterior) -> Shape:
        """Of the `uniform` that `move_variances` takes."""

    @abstractmethod
    def move_variances(
        self, posterior: Posterior, draw: Draw, rivals: Array, uniform: Array
    ) -> Draw:
        """Move t. The x of the result is out of date until `draw_x`."""

    def repeats(self, posterior: Posterior) -> int:
        """How often a sweep makes these moves."""
        return 1

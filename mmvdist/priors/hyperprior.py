"""What a sampler needs of a hyper-prior.

Each makes a row of R x Gaussian with the variance scale · t. The relative variances t are
independent and follow one law, which has no units.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import equinox as eqx
from jax import Array


class Law(eqx.Module):
    """The distribution of a relative variance t."""

    @abstractmethod
    def log_density(self, log_t: Array) -> Array:
        """Of log t, up to a constant."""

    @abstractmethod
    def distribution(self) -> Any:
        """The same as a NumPyro distribution, of t itself."""

    def typical(self) -> float:
        """The most probable log t."""
        return 0.0

    def width(self) -> float:
        """Roughly the standard deviation of log t, where that is below 1."""
        return 1.0

    @abstractmethod
    def order_at_zero(self) -> float:
        """The power with which P(t < ε) vanishes."""

    def inverse_gamma_shape(self) -> float | None:
        """If t is inverse gamma, the shape: then so is t given x."""
        return None


class Hyperprior(ABC):
    """A law with its scale, in the terms in which users know them."""

    # θ and the field that holds the scale, as powers of a variance.
    _theta_power: ClassVar[float] = 1
    _scale_power: ClassVar[float] = 1
    _scale_name: ClassVar[str] = "vartheta"

    @abstractmethod
    def _law(self, components: int) -> Law:
        """The law, where this many real numbers share a θ."""

    @abstractmethod
    def _parameters(self, components: int) -> dict[str, Any]:
        """Its parameters other than the scale, as used."""

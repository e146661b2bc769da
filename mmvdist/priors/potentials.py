"""Super-Gaussian potentials t(s): each is the upper envelope of Gaussians of all widths γ.

Seeger and Nickisch (2011), section 2.1 and appendix A.6. Below, s is in units of the potential's
own length, log t(s) = g(s²) + b s, and the `moment` is the s² at which a Gaussian touches t.
`size` is the number of real values under one potential, whose norm s then is (section 4.5).
"""

from abc import abstractmethod
from dataclasses import KW_ONLY, field
from typing import Any, cast

import numpy as np

from mmvdist.errors import InputError
from mmvdist.parameters import Settings, as_numbers, check_positive


class Potential(Settings):
    """What `Variational` needs of a potential."""

    # A subclass makes these its fields, each in its own place among the arguments.
    tau = groups = cast(Any, None)

    # The potential's length is τ to this power.
    _power = -1.0

    def __post_init__(self) -> None:
        check_positive("tau", self.tau, per_row=True)
        if self.groups is None:
            return
        isotropic = isinstance(self.groups, str) and self.groups == "isotropic"
        if not isotropic and np.asarray(self.groups).dtype.kind not in "iu":
            raise InputError(
                "groups is 'isotropic', or one whole number a row, equal within a group"
            )
        if np.size(self.tau) > 1:
            raise InputError("the rows of a group share one potential: with groups, give one tau")

    @abstractmethod
    def _penalty(self, moment: np.ndarray, size: Any) -> np.ndarray:
        """The penalty −2 log t(s) without its linear term, at s² = `moment`."""

    @abstractmethod
    def _width(self, moment: np.ndarray, size: Any) -> np.ndarray:
        """The width γ = −1 / (2 g′) of the Gaussian that touches t at `moment`."""

    def _touching(self, energy: np.ndarray, slope: np.ndarray, size: Any) -> np.ndarray:
        """The moment of the γ that minimises energy / γ + slope · γ − size · log γ + h(γ).

        Since γ² h′(γ) is the moment, the derivative's sign needs no h, and bisection finds it.
        """
        low, high = np.full(energy.shape, -60.0), np.full(energy.shape, 60.0)
        for _ in range(50):
            middle = (low + high) / 2
            width = self._width(np.exp(middle), size)
            rising = np.exp(middle) + (slope * width - size) * width > energy
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
        return np.exp(low)

    def _linear(self) -> np.ndarray:
        """The coefficient b of the linear term in log t(s)."""
        return np.zeros(())

    def _parameters(self) -> dict[str, Any]:
        """The parameters other than τ, for the result's attributes."""
        return {}


class Laplace(Potential, kind="Laplace"):
    """t(s) = exp(−τ |s|).

    Source: Seeger and Nickisch (2011), section 2.1.

    Args:
        tau: In the inverse of the coefficients' units: a number or one a row. By default it is
            set from the data.
        groups: Rows that share one potential on their norm: one whole number a row, or
            "isotropic" for the differences or bands at one position. The vectors of a row, and
            real and imaginary parts, always share one.

    Examples:
        Far from zero, the mean is the measurement less τσ².

        >>> problem = mmv.Problem([10.0], noise_variance=0.01)
        >>> round(mmv.solve(problem, mmv.Variational(mmv.Laplace(tau=10)))["x"].item(), 2)
        9.9
    """

    tau: Any = None
    _: KW_ONLY
    groups: Any = field(default=None, repr=False)

    def _penalty(self, moment: np.ndarray, size: Any) -> np.ndarray:
        return 2 * np.sqrt(moment)

    def _width(self, moment: np.ndarray, size: Any) -> np.ndarray:
        return np.sqrt(moment)

    def _touching(self, energy: np.ndarray, slope: np.ndarray, size: Any) -> np.ndarray:
        return ((size + np.sqrt(size**2 + 4 * (1 + slope) * energy)) / (2 * (1 + slope))) ** 2


class StudentT(Potential, kind="StudentT"):
    """t(s) = (1 + τ s² / ν) ^ (−(ν + d) / 2), for the norm s of d real values.

    It is not log-concave, so the result can depend on the start.

    Source: Seeger and Nickisch (2011), section 2.1.

    Args:
        nu: The degrees of freedom. Fewer ask for more sparsity.
        tau: In the inverse square of the coefficients' units: a number or one a row. By default
            it is set from the data.
        groups: As for `Laplace`.

    Examples:
        Heavy tails leave a large value nearly as it was measured.

        >>> problem = mmv.Problem([10.0], noise_variance=0.01)
        >>> round(mmv.solve(problem, mmv.Variational(mmv.StudentT(tau=100)))["x"].item(), 2)
        10.0
    """

    nu: float = 2.1
    tau: Any = None
    _: KW_ONLY
    groups: Any = field(default=None, repr=False)

    _power = -0.5

    def __post_init__(self) -> None:
        check_positive("nu", self.nu, required=True)
        super().__post_init__()

    def _penalty(self, moment: np.ndarray, size: Any) -> np.ndarray:
        return (self.nu + size) * np.log1p(moment / self.nu)

    def _width(self, moment: np.ndarray, size: Any) -> np.ndarray:
        return (self.nu + moment) / (self.nu + size)

    def _touching(self, energy: np.ndarray, slope: np.ndarray, size: Any) -> np.ndarray:
        total = self.nu + energy
        width = 2 * total / (self.nu + np.sqrt(self.nu**2 + 4 * slope * total))
        return np.maximum((self.nu + size) * width - self.nu, 0)

    def _parameters(self) -> dict[str, Any]:
        return {"nu": self.nu}


class Bernoulli(Potential, kind="Bernoulli"):
    """t(s) = 1 / (1 + exp(−label · τ s)): the likelihood of logistic regression.

    Source: Seeger and Nickisch (2011), section 2.1.

    Args:
        labels: One a row: −1 and 1, or 0 and 1, or booleans.
        tau: In the inverse of the coefficients' units: a number or one a row.

    Examples:
        The transform holds the features. Zero data give x a Gaussian prior of that variance.

        >>> features = np.array([[2.0], [1.0], [-1.0], [-2.0]])
        >>> problem = mmv.Problem([0.0], transform=features, noise_variance=1)
        >>> mmv.solve(problem, mmv.Variational(mmv.Bernoulli([1, 1, 0, 0])))["x"].item() > 0
        True
    """

    labels: Any = field(repr=False)
    tau: Any = 1.0

    def __post_init__(self) -> None:
        found = set(np.unique(as_numbers(self.labels, "labels")).tolist())
        if not found or not (found <= {-1, 1} or found <= {0, 1}):
            raise InputError("labels must name two classes: give −1 and 1, 0 and 1, or booleans")
        if self.tau is None:
            raise InputError("labels do not tell the scale of x: give tau, or leave it at 1")
        super().__post_init__()

    def _penalty(self, moment: np.ndarray, size: Any) -> np.ndarray:
        half = np.sqrt(moment) / 2
        return 2 * np.logaddexp(half, -half)

    def _width(self, moment: np.ndarray, size: Any) -> np.ndarray:
        half = np.maximum(np.sqrt(moment) / 2, 1e-9)
        return 4 * half / np.tanh(half)

    def _linear(self) -> np.ndarray:
        return np.where(np.asarray(self.labels) > 0, 0.5, -0.5)

"""Priors that are named after their potential t(s): the density of a row, with θ integrated out.

Seeger and Nickisch (2011), section 2.1 and appendix A.6. `Prior` explains the terms.
"""

from dataclasses import KW_ONLY, field
from typing import TYPE_CHECKING, NoReturn

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Array
from mmvdist.errors import InputError
from mmvdist.parameters import as_numbers, check_level, check_positive
from mmvdist.priors.base import Prior

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Potential(Prior):
    """A prior with the scale τ, whose rows may share a variance in `groups`."""

    _scale_name = "tau"

    def __post_init__(self) -> None:
        check_level("tau", vars(self)["tau"])
        if self._groups is None:
            return
        isotropic = isinstance(self._groups, str) and self._groups == "isotropic"
        if not isotropic and np.asarray(self._groups).dtype.kind not in "iu":
            raise InputError(
                "groups is 'isotropic', or one whole number a row, equal within a group"
            )
        if np.asarray(self._scale).size > 1:
            raise InputError("the rows of a group share one potential: with groups, give one tau")

    @property
    def _groups(self) -> ArrayLike | None:
        return vars(self).get("groups")

    def _check_is_density(self) -> None:
        if self._groups is not None:
            raise InputError(
                "this method gives each row a θ of its own, so rows cannot share one in groups: "
                f"leave out groups, or use sample or Variational({self._kind}(groups=...))"
            )


class Laplace(Potential, kind="Laplace"):
    """t(s) = exp(−τ |s|), for the norm s of d real values.

    Their variance θ is gamma, with the shape (d + 1) / 2 and the rate τ² / 2. `solve(problem,
    prior)` is `IAS` with r = 1, which is the lasso.

    Source: Seeger and Nickisch (2011), section 2.1.

    Args:
        tau: In the inverse of the coefficients' units: a number or one a row. By default it is
            set from the data. For `sample` it may be a NumPyro distribution.
        groups: Rows that share one potential on their norm: one whole number a row, or
            "isotropic" for the differences or bands at one position. The vectors of a row, and
            real and imaginary parts, always share one.

    Examples:
        Far from zero, the mean is the measurement less τσ².

        >>> problem = mmv.Problem([10.0], noise_variance=0.01)
        >>> round(mmv.solve(problem, mmv.Variational(mmv.Laplace(tau=10)))["x"].item(), 2)
        9.9
    """

    tau: "ArrayLike | Distribution | None" = None
    _: KW_ONLY
    groups: ArrayLike | None = field(default=None, repr=False)

    _scale_power = -0.5

    def log_density(self, t: Array) -> Array:
        """For one real value."""
        return -t / 2

    def _law(self, components: int) -> Prior:
        return _SharedLaplace(components=components)

    def _penalty(self, moment: NDArray, size: NDArray) -> NDArray:
        return 2 * np.sqrt(moment)

    def _width(self, moment: NDArray, size: NDArray) -> NDArray:
        return np.sqrt(moment)

    def _touching(self, energy: NDArray, slope: NDArray, size: NDArray) -> NDArray:
        return ((size + np.sqrt(size**2 + 4 * (1 + slope) * energy)) / (2 * (1 + slope))) ** 2


class _SharedLaplace(Laplace, kind="Laplace"):
    """The law of a variance that several real values share."""

    components: int = 1

    def log_density(self, t: Array) -> Array:
        return (self.components - 1) / 2 * jnp.log(t) - t / 2

    def _distribution(self) -> "Distribution":
        from numpyro.distributions import Gamma

        return Gamma((self.components + 1) / 2, 0.5)


class StudentT(Potential, kind="StudentT"):
    """t(s) = (1 + τ s² / ν) ^ (−(ν + d) / 2), for the norm s of d real values.

    Their variance θ is inverse gamma, with the shape ν / 2 and the scale ν / 2τ. `solve(problem,
    prior)` is `IAS` with that prior. It is not log-concave, so a result can depend on the start.

    Source: Seeger and Nickisch (2011), section 2.1.

    Args:
        nu: The degrees of freedom. Fewer ask for more sparsity.
        tau: In the inverse square of the coefficients' units: a number or one a row. By default
            it is set from the data. For `sample` it may be a NumPyro distribution.
        groups: As for `Laplace`.

    Examples:
        Heavy tails leave a large value nearly as it was measured.

        >>> problem = mmv.Problem([10.0], noise_variance=0.01)
        >>> round(mmv.solve(problem, mmv.Variational(mmv.StudentT(tau=100)))["x"].item(), 2)
        10.0
    """

    nu: float = 2.1
    tau: "ArrayLike | Distribution | None" = None
    _: KW_ONLY
    groups: ArrayLike | None = field(default=None, repr=False)

    _scale_power = -1

    def __post_init__(self) -> None:
        check_positive("nu", self.nu, required=True)
        super().__post_init__()

    def log_density(self, t: Array) -> Array:
        return -(self.nu / 2 + 1) * jnp.log(t) - self.nu / (2 * t)

    def _law(self, components: int) -> Prior:
        return StudentT(self.nu)

    def _distribution(self) -> "Distribution":
        from numpyro.distributions import InverseGamma

        return InverseGamma(self.nu / 2, self.nu / 2)

    def _penalty(self, moment: NDArray, size: NDArray) -> NDArray:
        return (self.nu + size) * np.log1p(moment / self.nu)

    def _width(self, moment: NDArray, size: NDArray) -> NDArray:
        return (self.nu + moment) / (self.nu + size)

    def _touching(self, energy: NDArray, slope: NDArray, size: NDArray) -> NDArray:
        total = self.nu + energy
        width = 2 * total / (self.nu + np.sqrt(self.nu**2 + 4 * slope * total))
        return np.maximum((self.nu + size) * width - self.nu, 0)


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

    labels: ArrayLike = field(repr=False)
    tau: ArrayLike = 1.0

    _scale_power = -0.5

    def __post_init__(self) -> None:
        found = set(np.unique(as_numbers(self.labels, "labels")).tolist())
        if not found or not (found <= {-1, 1} or found <= {0, 1}):
            raise InputError("labels must name two classes: give −1 and 1, 0 and 1, or booleans")
        if self._scale is None:
            raise InputError("labels do not tell the scale of x: give tau, or leave it at 1")
        super().__post_init__()

    def log_density(self, t: Array) -> NoReturn:
        """There is none, since the labels also pull each row to one side."""
        self._check_is_density()

    def _check_is_density(self) -> NoReturn:
        raise InputError(
            "Bernoulli is the likelihood of labels, which pull each row to one side, and no law "
            "of a variance θ: use Variational(Bernoulli(labels))"
        )

    def _penalty(self, moment: NDArray, size: NDArray) -> NDArray:
        half = np.sqrt(moment) / 2
        return 2 * np.logaddexp(half, -half)

    def _width(self, moment: NDArray, size: NDArray) -> NDArray:
        half = np.maximum(np.sqrt(moment) / 2, 1e-9)
        return 4 * half / np.tanh(half)

    def _linear(self) -> NDArray:
        """The coefficient b of the linear term in log t(s)."""
        return np.where(np.asarray(self.labels) > 0, 0.5, -0.5)

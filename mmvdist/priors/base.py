"""`Prior`: the law of the variances θ, with what each method asks of it."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Array, namespace
from mmvdist.errors import InputError
from mmvdist.parameters import Settings, check_positive, is_distribution
from mmvdist.priors import density
from mmvdist.reductions import ABSENT

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Left to the data, the typical θ is this share of the coefficients' mean square.
TYPICAL_SHARE = 1e-2
# What a subclass may know in closed form, and a density alone does not tell.
CLOSED_FORMS = ("_law", "_distribution", "_inverse_gamma_shape", "_penalty", "_width", "_touching")


class Prior(Settings):
    """The base class of priors. Row k of R x is Gaussian with the variance θ_k = ϑ t_k.

    The relative variances t_k are independent and have no units. A subclass gives their density.
    Then `solve(problem, prior)`, the MAP estimate, `Variational(prior)` and `sample` all work.

    Its annotated attributes are its parameters, as in a frozen dataclass. One that is called
    `vartheta` is the scale ϑ in the data's units: a number, or one a row. Without it, `solve` sets
    ϑ from the data and `sample` samples it. For `sample` it may also be a NumPyro distribution,
    which is then the prior of ϑ.

    Source: Glaubitz and Gelb (2024), sections 2.2 and 2.3.

    Examples:
        >>> import jax.numpy as jnp
        >>> class LogNormal(mmv.Prior):
        ...     spread: float = 3.0
        ...     def log_density(self, t):
        ...         return -jnp.log(t) - jnp.log(t) ** 2 / (2 * self.spread**2)
        >>> problem = mmv.Problem([[5, 0.1, -0.1], [4, -0.1, 0.1]], noise_variance=0.01)
        >>> np.flatnonzero(abs(mmv.solve(problem, LogNormal())["x"][0]) > 0.01).tolist()
        [0]
    """

    vartheta = ABSENT

    # The result's θ and the scale are these powers of a variance, and the scale has this name.
    _theta_power: ClassVar[float] = 1
    _scale_power: ClassVar[float] = 1
    _scale_name: ClassVar[str] = "vartheta"

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__(kind)
        if "log_density" in vars(cls):  # its parent's closed forms are for another density
            for name in set(CLOSED_FORMS) - set(vars(cls)):
                setattr(cls, name, getattr(Prior, name))

    @abstractmethod
    def log_density(self, t: Array) -> Array:
        """log p(t) up to a constant, entry by entry, in `jax.numpy`."""

    # Compiled code is shared between priors that are equal.
    def __eq__(self, other: object) -> bool:
        same_kind = type(other) is type(self)
        return same_kind and all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def __hash__(self) -> int:
        return hash(self._kind)

    @property
    def _scale(self) -> ArrayLike | None:
        """The scale, if it is known."""
        return None if self._scale_prior is not None else getattr(self, self._scale_name)

    @property
    def _scale_prior(self) -> "Distribution | None":
        given = getattr(self, self._scale_name)
        return given if is_distribution(given) else None

    @property
    def _vartheta(self) -> NDArray | None:
        """The scale as a variance, if it was given."""
        if self._scale is None:
            return None
        return np.asarray(self._scale, float) ** (1 / self._scale_power)

    def _check_scale_is_plain(self) -> None:
        """For the methods that estimate the scale, and so could only ignore a prior of it."""
        check_positive(self._scale_name, self._scale_prior)

    def _check_is_density(self) -> None:
        """Raise `InputError` unless `log_density` says all, with one θ for each row."""

    def _law(self, components: int) -> "Prior":
        """The prior of t alone, with defaults set for this many real numbers under one θ."""
        return self

    def _log_density_of_log(self, log_t: Array) -> Array:
        return self.log_density(namespace(log_t).exp(log_t)) + log_t

    def _distribution(self) -> "Distribution | None":
        """The law of t as a NumPyro distribution, if there is one."""
        return None

    def _inverse_gamma_shape(self) -> float | None:
        """The shape of t if it is inverse gamma. Then so is t given x, which is quick to draw."""
        return None

    # With t integrated out, `size` real values of norm s have a density p(s) that Seeger and
    # Nickisch (2011) call a potential. It is the upper envelope of Gaussians of all widths γ, and
    # `moment` is the s² at which one of them touches it. All are in units of the prior's scale.

    @property
    def _groups(self) -> ArrayLike | None:
        """Which rows share a potential, if any do."""
        return None

    def _penalty(self, moment: NDArray, size: NDArray) -> NDArray:
        """−2 log p(s) without any linear term."""
        return density.potential(self._law, moment, size)[0]

    def _width(self, moment: NDArray, size: NDArray) -> NDArray:
        """The width γ of the Gaussian that touches the potential."""
        return density.potential(self._law, moment, size)[1]

    def _touching(self, energy: NDArray, slope: NDArray, size: NDArray) -> NDArray:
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


def checked_prior(prior: object) -> Prior:
    """`prior`, for a method that needs nothing of it but its density."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior is {prior!r}: give an instance of mmvdist.GeneralizedGamma, GammaPrecision, "
            "Horseshoe or another Prior"
        )
    prior._check_is_density()
    return prior

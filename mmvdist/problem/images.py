"""A problem's vectors as `ImagePrior` needs them: windows of images, whatever measured them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, LinearMap, Shape
from mmvdist.checks.residuals import Checks
from mmvdist.messages import ProblemInfo
from mmvdist.outputs import Outputs
from mmvdist.survey import Survey
from mmvdist.uncertainty import rings
from mmvdist.uncertainty.held_out import NO_CAUTION, Misses
from mmvdist.uncertainty.neighbours import Neighbours

White = Callable[[Shape], NDArray]  # gives random numbers of the variance 1


class Pace(NamedTuple):
    """How the rounds of `ImagePrior` go. The weights move anyway, so solves need not be exact."""

    steps: tuple[int, int]  # of CG, at most: for the mean and for the probe
    reduction: float  # of the residual, at which CG stops sooner
    momentum: float  # the share of the last round's move by which a solve starts ahead
    tolerance: float  # the default
    scales: int = 3  # of the prior, at most
    gain: float = 1.0  # these two as in the `Rule` for θ
    is_cautious: bool = False
    draw_tolerance: float = 1e-2  # of the solves behind the error bars


class Likelihood(NamedTuple):
    """The data's side of the normal equations, with each vector over its stated noise variance."""

    back: Array  # Fᴴ y
    gram: LinearMap  # FᴴF
    diagonal: Array  # of FᴴF, in the shape of x
    spectra: Array  # (vector, ...): of a circulant on the grid that is near FᴴF
    misfit: Callable[[Array, Array], float]  # ‖y − F x‖², given x and FᴴF x
    noise: Callable[[White], Array]  # Fᴴ of white noise on the data


class Fold(NamedTuple):
    """A window whose measurements are divided for cross-validation."""

    rest: "Images"  # without the fold
    # What an x misses of the fold, and what its posterior expects: given x, a deviation from it
    # and the noise factor.
    misses: Callable[[NDArray, NDArray, float], Misses]


class Images(ABC):
    """Consecutive vectors that are solved together: a window of a series, or a single one.

    They stand in for a `Group`. Their unknowns x are real, as (vector, part, stack, pixel). There
    are two parts if the images are complex, and a stack has several images if a vector does.
    """

    shape: Shape  # of the grid
    index: NDArray  # which of the problem's vectors these are
    outputs: Outputs
    checks: Checks
    # Whether F holds the smooth phase of x. Then the real and the imaginary part differ in their
    # variance. If not, all that lies at one pixel shares one variance.
    holds_phase = False
    # The error of F x, as a variance of the data over their stated noise variance.
    model_error = 0.0
    # Whether the data leave the images' level open. The prior then takes the background for 0.
    is_level_hidden = False
    uses_threads = False  # whether a product with FᴴF of one vector keeps them busy
    needs_x = True  # whether the outputs depend on x at all
    others = 0  # so many of a stack's last images are solved for, but belong to no output
    narrowest = 0.9  # held-out data may narrow the draws by this factor at most
    caution = NO_CAUTION
    neighbours: Neighbours | None = None  # if they are one plane of a volume

    @abstractmethod
    def survey(self) -> Survey:
        """As for a `Group`."""

    @abstractmethod
    def normalised(self, info: ProblemInfo) -> Self:
        """These vectors in working units."""

    @abstractmethod
    def likelihood(self, backend: ModuleType) -> Likelihood:
        """On the arrays of `backend`."""

    @abstractmethod
    def start(self, likelihood: Likelihood) -> tuple[Array, float | None]:
        """The first x, and any upper estimate of the noise factor, summed over vectors."""

    @abstractmethod
    def signal(self, x: Array) -> NDArray:
        """`x` as the problem's vectors, without any offset."""

    @abstractmethod
    def fold(self, number: int) -> Fold:
        """One of the `FOLDS`."""

    def systematic_errors(
        self, x: Array, pull: Array, noise_factor: float, random: np.random.Generator
    ) -> NDArray | None:
        """The right-hand side for a draw of any errors that the posterior around `x` leaves out.

        `pull` is the prior's precision times x.
        """
        return None

    def widened(self, deviation: Array, factors: NDArray | None) -> NDArray:
        """A deviation of x as the problem's vectors, with a factor on each ring of frequencies."""
        return rings.scaled(self.signal(deviation), self.shape, factors)

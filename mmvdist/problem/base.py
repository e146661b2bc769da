"""What `solve` and `sample` ask of any problem, also of one whose operators only workers build."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.problem.batch import Batch
from mmvdist.problem.images import Pace

if TYPE_CHECKING:
    from mmvdist.operators import Operator

# The cost of a local covariance for each vector grows with their number, so a long series is cut
# into windows of about equal length. Time and memory then grow in proportion to its length.
WINDOW = 32  # the most vectors in one window
LONGEST = 1000  # the most vectors in a series
WINDOW_BYTES = 1400  # for each pixel of each vector in the window that is being solved


class BaseProblem(Batch):
    """`Problem` documents the attributes. Every subclass counts as a `Problem` for `isinstance`."""

    shape: Shape
    real: bool
    noise_variance: NDArray | None
    forwards: "list[Operator]"
    transforms: "list[Operator]"
    paces: tuple[Pace, Pace]  # under `ImagePrior`: for single images, and for a series
    noise_model = "white"
    noise_prior: Any = None  # the NumPyro distribution of a noise variance that is unknown
    windows = 0  # under `ImagePrior`, into how many `Images` its vectors are divided

    @abstractmethod
    def with_group_covariance(self, covariance: ArrayLike) -> Self:
        """A copy whose coefficients have this covariance across the vectors, up to θ."""

    @abstractmethod
    def kept_draws(self, chains: int) -> int:
        """How many draws each of so many chains keeps by default."""

    @property
    def names_noise_model(self) -> bool:
        """Whether the user has asked for other noise than white."""
        return self.noise_model not in ("auto", "white")

    def require_known_model(self, purpose: str) -> None:
        """Refuse an operator, a noise model or a noise's prior that `purpose` has no use for."""
        if self.noise_prior is not None:
            raise InputError(
                f"{purpose} cannot be found with a distribution for noise_variance: give a number, "
                "or leave it out to have it estimated"
            )
        if self.parameter_prior is not None:
            raise InputError(
                f"{purpose} cannot be found under a Parametric operator: use mmvdist.solve with "
                "std=True, or pose the problem with make(forward_parameters) of its result"
            )
        if self.names_noise_model:
            raise InputError(
                f"{purpose} cannot be found under noise_model={self.noise_model!r}: use "
                "mmvdist.solve with Evidence and std=True, or leave out noise_model"
            )

    def as_images(self, shape: Shape, is_series: bool) -> Self:
        """A copy whose workers hold `Images` of this shape: a window of a series, or one vector."""
        if is_series and self.vectors > LONGEST:
            raise InputError(
                f"a covariance is learned across at most {LONGEST} vectors, and there are "
                f"{self.vectors}: cut the series into a batch of shorter ones, or share only the "
                "variances with ImagePrior(group_covariance=None)"
            )
        images = copy(self)
        images.windows = math.ceil(self.vectors / WINDOW) if is_series else self.vectors
        return images

    def cuts(self) -> Sequence[int]:
        if not (self.splits and self.windows):
            return super().cuts()
        return [
            math.ceil(window * self.vectors / self.windows) for window in range(self.windows + 1)
        ]

    def window_numbers(self, vectors: range) -> list[int] | None:
        """The window in which each of these vectors lies, if there are windows."""
        numbers = [vector * self.windows // self.vectors for vector in vectors]
        return numbers if self.windows else None

    def _window_bytes(self) -> int:
        """The scratch memory that the longest window of a series needs in a round."""
        if self.windows in (0, self.vectors):
            return 0
        return WINDOW_BYTES * math.prod(self.shape) * math.ceil(self.vectors / self.windows)


def checked_problem(problem: object) -> BaseProblem:
    if not isinstance(problem, BaseProblem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}: wrap y in one")
    return problem

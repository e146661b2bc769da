"""One physical effect that a scan may have, with the parameters that describe it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from mmvdist.mri.data.acquisition import Acquisition

Measure = Callable[[NDArray], NDArray]  # from images (..., *grid) to their data


@dataclass(frozen=True)
class Correction(ABC):
    """A subclass says how to allow for its effect, which vanishes where its `values` are 0."""

    values: NDArray  # (shot, ...), or (1, ...) if all shots share them

    name: ClassVar[str]  # in the attribute `corrections`
    is_by_shot: ClassVar[bool] = False

    @abstractmethod
    def applied(self, frame: Acquisition) -> Acquisition:
        """`frame` with the effect taken out of its samples, or written into its description."""

    @abstractmethod
    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        """The values by their names in a result: a number, (shot,) or (shot, *grid).

        `is_transposed` says that the frame's last two axes are swapped against the result's.
        Images stay on the frame's grid.
        """


class Term(Correction):
    """A correction that a `Fit` can learn, since it says how the data change with its parameters.

    Those have a Gaussian prior around 0. Their units do not depend on the grid, so they can be
    learned on a coarse one.
    """

    std: ClassVar[tuple[float, ...] | float]  # of the prior, for each parameter

    @classmethod
    def at_zero(cls, frame: Acquisition, shots: int) -> Self:
        return cls(np.zeros((shots if cls.is_by_shot else 1, cls.parameters(frame))))

    @classmethod
    @abstractmethod
    def parameters(cls, frame: Acquisition) -> int:
        """How many there are, for each shot or for all."""

    @classmethod
    @abstractmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        """The derivative of `measure(stack)` by each parameter."""

    def seen_from(self, shot: int) -> Self:
        """With values that are relative to those of one shot, if each has its own."""
        return replace(self, values=self.values - self.values[shot]) if self.is_by_shot else self


def applied(terms: Sequence[Correction], frame: Acquisition) -> Acquisition:
    for term in terms:
        frame = term.applied(frame)
    return frame

"""`Fit`: some terms' parameters and an image, fitted together to a central band of k-space.

Each step is one of Gauss-Newton on all unknowns at once. Taking turns would stall, since the image
takes up most of an error in the parameters. The band starts narrow, where even a large shift
changes the samples almost linearly, and then widens.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import principal_axes
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Term

MOST_STEPS = 12  # in one band
SETTLED = 0.01  # a step that changes the samples by this share of the misfit is the last
COILS = 6  # so many virtual coils are fitted at most
LEAST_NOISE = 1e-8  # as a share of the samples' mean power


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    band: Acquisition  # the samples on a coarse grid, as they were measured
    shots: int  # how many the whole frame has
    terms: Sequence[Term] = ()
    noise: float  # the variance of one real component, as the residuals show it
    freedom: float = 0.0  # how many real numbers those residuals are
    change: float = np.inf  # the energy of what the parameters' last step did, over theirs

    # A term is kept if the residuals' variance is this many times larger without it. No model fits
    # a real scan to its noise, so any parameter gains a little, and significantly.
    clear: ClassVar[float]

    @abstractmethod
    def step(self) -> Self:
        """This fit after one more step."""

    @property
    def is_wide_enough(self) -> bool:
        """Whether the band has enough of every shot to judge the terms."""
        return True

    def widened(self) -> Self | None:
        """This fit as the start for the next band, or None if it has the last."""
        return None

    @abstractmethod
    def deviations(self, random: np.random.Generator, count: int) -> Iterator[Sequence[Term]]:
        """The terms, each time with a posterior draw of their values' error in place of those."""

    @property
    def parameters(self) -> int:
        return sum(term.values.size for term in self.terms)

    def with_more(self, kinds: Sequence[type[Term]]) -> Self:
        added = [kind.at_zero(self.band, self.shots) for kind in kinds]
        return replace(self, terms=[*self.terms, *added])

    def seen_from(self, shot: int) -> Self:
        """The same fit, with the image as that shot saw it.

        What all shots have in common passes for the image. To hold one shot fixed while fitting
        would settle that too, but slowly.
        """
        return replace(self, terms=[term.seen_from(shot) for term in self.terms])

    def settled(self) -> Self:
        fit = self.step()
        for _ in range(MOST_STEPS - 1):
            last, fit = fit, fit.step()
            if fit.change < SETTLED and fit.noise > (1 - 2 * SETTLED) * last.noise:
                break
        return fit

    def glanced(self) -> Self:
        """This fit after one step in each band, up to the second. Small faults show only there."""
        fit = self.step()
        return wider.step() if (wider := fit.widened()) else fit

    def in_enough_bands(self) -> Self:
        fit = self.settled()
        wider = None if fit.is_wide_enough else fit.widened()
        return wider.in_enough_bands() if wider else fit

    def polished(self) -> Self:
        """This fit after one band more than it takes to judge its terms."""
        return wider.settled() if (wider := self.widened()) else self


def strongest(kspace: NDArray, count: int, samples: NDArray | None = None) -> NDArray:
    """`kspace` (coil, ...) in the virtual coils that hold most of it, or most of some `samples`."""
    samples = kspace.reshape(len(kspace), -1) if samples is None else samples
    return np.tensordot(principal_axes(samples, count).conj().T, kspace, 1)


def white(random: np.random.Generator, like: NDArray) -> NDArray:
    """Complex noise whose parts have the variance 1."""
    return (random.standard_normal((*like.shape, 2)) @ [1, 1j]).astype(like.dtype)

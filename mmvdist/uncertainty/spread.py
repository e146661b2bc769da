"""The spread of x around its estimate, from which error bars come."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Scalar, Shape, squared

DRAWS = 64  # behind `std`, whose relative error is then about 1 / sqrt(2 · 64)
MOST_EXCESS = 3  # of a residual over its tolerance
KEPT_DRAWS = 16  # by default in a result with error bars, for the intervals of regions


@dataclass
class Spread:
    """Draws and variances of x − mean, for a group's vectors as the problem has them.

    Attributes:
        draw: Gives the draw of a number, and the residual of its solve over the tolerance.
        exact_variance: Gives the variance of one real component, unless only draws can tell it.
        noise: Gives the white noise on the data from which the draw of a number was solved.
    """

    draw: Callable[[int], tuple[NDArray, Scalar]]
    exact_variance: Callable[[], NDArray] | None = None
    noise: Callable[[int], Callable[[Shape], NDArray]] | None = None
    is_settled: bool = True  # whether all solves so far came near their tolerance

    def draws(self, count: int) -> Iterator[NDArray]:
        for deviation, excess in map(self.draw, range(count)):
            self.is_settled &= bool(excess <= MOST_EXCESS)
            yield deviation

    def variance_and_draws(self, count: int) -> tuple[NDArray, list[NDArray]]:
        """The variance of one real component, and so many draws for the result to keep."""
        draws = self.draws(max(count, DRAWS))
        kept = [next(draws) for _ in range(count)]
        if self.exact_variance:
            return self.exact_variance(), kept
        total = sum(map(squared, chain(kept, draws)), np.zeros(()))
        return total / max(count, DRAWS) / (2 if np.iscomplexobj(kept[0]) else 1), kept

    def with_errors(self, errors: NDArray) -> "Spread":
        """With further `errors` (source, vector, *shape), each times a normal number of its own."""

        def draw(number: int) -> tuple[NDArray, Scalar]:
            deviation, excess = self.draw(number)
            self.is_settled &= bool(excess <= MOST_EXCESS)
            normals = np.random.default_rng(number).standard_normal(len(errors))
            return deviation + np.tensordot(normals, errors, 1).astype(deviation.dtype), excess

        more, exact = squared(errors).sum(0) / (1 + np.iscomplexobj(errors)), self.exact_variance
        return Spread(draw, exact and (lambda: exact() + more))

    def warnings(self) -> tuple[str, ...]:
        if self.is_settled:
            return ()
        return (
            "the error bar `std` is too small: its draws did not settle in the steps that "
            "conjugate gradients may take; check noise_variance, or keep θ further from 0",
        )


def shuffle(entry: int, count: int) -> list[tuple[int, int]]:
    """The numbers of so many draws and a sign for each, in an order of the problem `entry`'s own.

    All problems of a batch draw from the same random numbers, so that `std` does not depend on a
    problem's place. The shuffle keeps their kept draws from moving together.
    """
    random = np.random.default_rng(entry)
    order, flips = random.permutation(count).tolist(), random.integers(0, 2, count)
    return [(number, -1 if flips[number] else 1) for number in order]

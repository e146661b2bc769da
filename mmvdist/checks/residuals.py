"""Whether the residuals y − F x of a general problem are the white noise that its model assumes.

The limits are on the size of a fault as well as on its significance: among a million measurements
any model is wrong beyond doubt, and yet its error bars may hold.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import along_axis, squared
from mmvdist.messages import ProblemInfo, Result
from mmvdist.outputs import AnyGroup
from mmvdist.reductions import Max, Sum, reduce

SIGNIFICANT = 5.0  # standard deviations, which chance passes once in millions of problems
MOST_MISFIT = 2.0  # the residuals' mean square, over the noise variance that was given
MOST_CORRELATION = 0.3  # between neighbouring residuals
OUTLIER = 7.0  # standard deviations
HEAVY_TAILS = 1.15  # the standard deviation by the mean square, over that by the mean size
ALL_NOISE = 0.95  # of the data's power
ROUNDING = 1e-6  # residuals with this share of the data's power are those of exact data
AT_ONCE = 2**20  # measurements, since their sums take several copies in double precision


class Residuals(NamedTuple):
    """Sums over the measurements, each over its group's noise variance."""

    squares: Sum[float]
    data_squares: Sum[float]
    products: Sum[float]  # of neighbours along the last axis
    sizes: Sum[float]  # of the absolute values, scaled to match `squares` for unit Gaussian noise
    largest: Max[float]  # absolute value
    noise: Max[float] = 0.0  # a variance that was learned, where the fit leaves far less of it


class Checks:
    """Those of a general problem. The engine judges its residuals once all groups' are summed."""

    def verdict(
        self, info: ProblemInfo, group: AnyGroup, signal: NDArray, noise_factor: float | None
    ) -> Result:
        """A result with no variables, which says how the signals agree with the data."""
        return Result(residuals=group.residuals(signal))


def sums(y: NDArray, fitted: NDArray, noise_variances: NDArray) -> Residuals:
    """For arrays with the vectors on their first axis."""
    deviations = along_axis(np.sqrt(noise_variances.astype(float)), 0, y.ndim)
    total, step = None, max(AT_ONCE // y[0].size, 1)
    for part in (slice(first, first + step) for first in range(0, len(y), step)):
        total = reduce(total, _sums(y[part], fitted[part], deviations[part]))
    return Residuals(*map(float, total or ()))


def _sums(y: NDArray, fitted: NDArray, deviations: NDArray) -> Residuals:
    left = (y - fitted) / deviations
    products = np.sum(left[..., 1:].conj() * left[..., :-1]).real
    # The mean size of a complex number of unit noise is √(π/2), and it counts as two measurements.
    sizes = abs(left).sum() * (2 if np.iscomplexobj(left) else math.pi / 2) / math.sqrt(math.pi / 2)
    squares, data_squares = squared(left).sum(), squared(y / deviations).sum()
    return Residuals(squares, data_squares, products, sizes, abs(left).max())


def doubts(info: ProblemInfo, sums: Residuals | None) -> list[str]:
    """A text for each way in which the `Residuals` of a whole problem are not noise."""
    if sums is None or sums.squares <= ROUNDING * sums.data_squares:
        return []
    found, chance = [], SIGNIFICANT / math.sqrt(info.measurements)
    mean_square = sums.squares / info.measurements
    given = 1.0 if info.noise_variance else 0.0  # the given noise level, in the units of the sums
    if given and mean_square > MOST_MISFIT + math.sqrt(2) * chance:
        found.append(
            f"the residuals have {mean_square:.3g} times the given noise variance, so that is too "
            "low, the forward operator is wrong, or the prior is too strong: check them, or leave "
            "out noise_variance"
        )
    level = max(mean_square, given, sums.noise)
    if (correlation := sums.products / info.measurements / level) > max(MOST_CORRELATION, chance):
        found.append(
            f"neighbouring residuals have a correlation of {correlation:.2f}, so they hold signal "
            "that the model cannot explain, or the noise is not white: check the forward operator "
            "and the transform, or give noise_model='autoregressive' or noise_covariance"
        )
    # Outliers raise the mean size far less than the mean square.
    deviation = max(sums.sizes / info.measurements, given, math.sqrt(sums.noise))
    largest, tails = sums.largest / deviation, math.sqrt(mean_square) / deviation
    if largest > OUTLIER or tails > max(HEAVY_TAILS, 1 + chance / 3):
        found.append(
            f"some measurements lie far from the fit, up to {largest:.0f} standard deviations: if "
            "they are outliers, give noise_model='student', or set them to NaN and give "
            "skipna=True; otherwise check their rows of the forward operator, and their noise"
        )
    if not given and level * info.measurements > ALL_NOISE * sums.data_squares:
        found.append(
            "nearly all of the data were taken for noise, so they hold no signal that suits the "
            "prior: check the forward operator and the transform, or give noise_variance"
        )
    return found

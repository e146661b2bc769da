"""Running sums over every draw of a chain, in memory that does not grow with their number.

The chain is cut into two halves, for R-hat, and into batches, whose means vary by as much as the
draws' autocorrelation makes them: that gives the effective sample size.
"""

from typing import NamedTuple

import numpy as np


def batches(draws: int) -> int:
    return 10 if draws >= 20 else 2


class Sums(NamedTuple):
    first_half: np.ndarray
    second_half: np.ndarray
    squares: np.ndarray
    batch: np.ndarray  # of the batch that is being filled
    batch_squares: np.ndarray  # of the finished batches' sums, each over its size


def add(sums: Sums | None, values: np.ndarray, number: int, draws: int) -> Sums:
    """`sums` with `values`, which are draw `number` of `draws`."""
    count, values = batches(draws), np.asarray(values, float)
    first, second, squares, batch, batch_squares = sums or [np.zeros_like(values)] * 5
    if 2 * number < draws:
        first = first + values
    else:
        second = second + values
    batch, batch_number = batch + values, number * count // draws
    if (number + 1) * count // draws > batch_number:
        size = np.count_nonzero(np.arange(draws) * count // draws == batch_number)
        batch, batch_squares = np.zeros_like(values), batch_squares + batch**2 / size
    return Sums(first, second, squares + values**2, batch, batch_squares)


def of_chain(sums: Sums, draws: int) -> dict[str, np.ndarray]:
    """Moments by name. They have the draws' units, whose squares single precision may not hold."""
    first, second, squares, _, batch_squares = sums
    early, late = draws - draws // 2, draws // 2
    within = (squares - first**2 / early - second**2 / late) / (draws - 2)
    between = (batch_squares - (first + second) ** 2 / draws) / (batches(draws) - 1)
    std, batch_std = np.sqrt(np.maximum([within, between], 0))
    drift = second / late - first / early
    return {"mean": (first + second) / draws, "drift": drift, "std": std, "batch_std": batch_std}


def split_rhat(means: np.ndarray, within: np.ndarray, length: float) -> np.ndarray:
    """R-hat of half-chains of this `length`, with their `means` on the last axis.

    `within` is the mean of their variances (Gelman and others, 2013, section 11.4).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + means.var(-1, ddof=1) / within)


def pooled(
    mean: np.ndarray, drift: np.ndarray, std: np.ndarray, batch_std: np.ndarray, draws: int
) -> tuple[np.ndarray, ...]:
    """Mean, standard deviation, split R-hat and effective size, with chains on the last axis."""
    mean, drift, std, batch_std = (np.asarray(a, float) for a in (mean, drift, std, batch_std))
    chains, count, half = mean.shape[-1], batches(draws), draws / 2
    within = np.mean(std**2, -1)
    halves = np.concatenate([mean - drift / 2, mean + drift / 2], -1)
    rhat = split_rhat(halves, within, half)
    between = (count - 1) * np.sum(batch_std**2, -1) + chains * draws * mean.var(-1)
    spread = np.sqrt((half - 1) / half * within + halves.var(-1))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.minimum(rhat**2 * within * (chains * count - 1) / between, 1)
        return mean.mean(-1), spread, rhat, chains * draws * share

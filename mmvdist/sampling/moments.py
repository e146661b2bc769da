"""Running sums over every draw of a chain, in memory that does not grow with their number.

The chain is cut into batches, whose means vary by as much as the draws' autocorrelation makes them:
that gives the effective sample size. The early and the late batches give the two halves for R-hat.
Once there are `MOST_BATCHES`, neighbours are joined, so no sum depends on where a chain ends.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.messages import Output
from mmvdist.outputs import Variables

MOST_BATCHES = 16


def batch_size(draws: int) -> int:
    """The power of 2 that cuts so many draws into fewer than `MOST_BATCHES` whole batches."""
    return 2 ** (draws // MOST_BATCHES).bit_length()


class Sums(NamedTuple):
    squares: NDArray
    rest: NDArray  # of the draws after the last whole batch
    batches: tuple[NDArray, ...]


def add(sums: Sums | None, values: NDArray, number: int) -> Sums:
    """`sums` with `values`, which are the draw of this `number`, counted from 0."""
    values = np.asarray(values, float)
    squares, rest, batches = sums or (0.0, 0.0, ())
    rest = rest + values
    if (number + 1) % batch_size(number) == 0:
        rest, batches = np.zeros_like(values), (*batches, rest)
    if len(batches) == MOST_BATCHES:
        batches = tuple(map(np.add, batches[::2], batches[1::2]))
    return Sums(squares + values**2, rest, batches)


def of_chain(sums: Sums, draws: int) -> dict[str, NDArray]:
    """Moments by name. They have the draws' units, whose squares single precision may not hold."""
    size, half = batch_size(draws), round(draws / batch_size(draws) / 2)
    first, second = sum(sums.batches[:half]), sum(sums.batches[half:]) + sums.rest
    early, late = half * size, draws - half * size
    within = (sums.squares - first**2 / early - second**2 / late) / (draws - 2)
    std, batch_std = np.sqrt(np.maximum([within, np.var(sums.batches, 0, ddof=1) / size], 0))
    # That between two equal halves, whose means would scatter as much as these do.
    drift = (second / late - first / early) * 2 * (early * late) ** 0.5 / draws
    return {"mean": (first + second) / draws, "drift": drift, "std": std, "batch_std": batch_std}


def _tallied(variables: Variables) -> Variables:
    """The tails of θ are too heavy for its own moments, so its logarithm stands in for it."""
    tallied = dict(variables)
    if theta := tallied.pop("theta", None):
        tallied["log_theta"] = theta._replace(values=np.log(theta.values))
    return tallied


def in_a_row(variables: Variables, vectors: int) -> NDArray:
    """The variables of a draw side by side, with a row for each of their `vectors`."""
    return np.hstack([np.reshape(v.values, (vectors, -1)) for v in _tallied(variables).values()])


def outputs(sums: Sums, like: Variables, draws: int) -> Variables:
    """The group "moments" of a chain, whose draws had variables `like` these."""
    tallied, found = _tallied(like), {}
    ends = np.cumsum([np.size(each.values) // len(sums.rest) for each in tallied.values()])
    for key, moment in of_chain(sums, draws).items():
        for (name, each), own in zip(tallied.items(), np.hsplit(moment, ends[:-1]), strict=True):
            found[f"moments/{name}_{key}"] = Output(each.dims, own.reshape(np.shape(each.values)))
    return found


def split_rhat(means: NDArray, within: NDArray, length: float) -> NDArray:
    """R-hat of half-chains of this `length`, with their `means` on the last axis.

    `within` is the mean of their variances (Gelman and others, 2013, section 11.4).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + means.var(-1, ddof=1) / within)


def pooled(
    mean: NDArray, drift: NDArray, std: NDArray, batch_std: NDArray, draws: int
) -> tuple[NDArray, ...]:
    """Mean, standard deviation, split R-hat and effective size, with chains on the last axis."""
    mean, drift, std, batch_std = (np.asarray(a, float) for a in (mean, drift, std, batch_std))
    chains, count, half = mean.shape[-1], draws // batch_size(draws), draws / 2
    within = np.mean(std**2, -1)
    halves = np.concatenate([mean - drift / 2, mean + drift / 2], -1)
    rhat = split_rhat(halves, within, half)
    between = (count - 1) * np.sum(batch_std**2, -1) + chains * draws * mean.var(-1)
    spread = np.sqrt((half - 1) / half * within + halves.var(-1))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.minimum(rhat**2 * within * (chains * count - 1) / between, 1)
        return mean.mean(-1), spread, rhat, chains * draws * share

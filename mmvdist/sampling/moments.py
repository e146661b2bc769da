"""Running sums over every draw of a chain, in memory that does not grow with their number.

The chain is cut into two halves, for R-hat, and into batches, whose means vary by as much as the
draws' autocorrelation makes them: that gives the effective sample size.
"""

import numpy as np

from mmvdist.protocol import State

SUMS = ("first_half", "second_half", "squares", "batch", "batch_squares")


def batches(draws: int) -> int:
    return 10 if draws >= 20 else 2


def add(sums: State, name: str, values: np.ndarray, number: int, draws: int) -> State:
    """The sums of `name` that change with `values`, which are draw `number` of `draws`."""
    count, values = batches(draws), np.asarray(values, float)
    batch, half = number * count // draws, SUMS[2 * number // draws]
    terms = {half: values, "squares": values**2, "batch": values}
    found = {key: sums.get(f"{name}.{key}", 0.0) + term for key, term in terms.items()}
    if (number + 1) * count // draws > batch:
        size = np.count_nonzero(np.arange(draws) * count // draws == batch)
        found["batch_squares"] = sums.get(f"{name}.batch_squares", 0.0) + found["batch"] ** 2 / size
        found["batch"] = np.zeros_like(values)
    return {f"{name}.{key}": value for key, value in found.items()}


def of_chain(sums: State, name: str, draws: int) -> dict[str, np.ndarray]:
    """Moments in the units of the draws, whose squares single precision may not hold."""
    first, second, squares, _, batch_squares = (sums[f"{name}.{key}"] for key in SUMS)
    early, late = draws - draws // 2, draws // 2
    within = (squares - first**2 / early - second**2 / late) / (draws - 2)
    between = (batch_squares - (first + second) ** 2 / draws) / (batches(draws) - 1)
    return {
        "mean": (first + second) / draws,
        "drift": second / late - first / early,
        "std": np.sqrt(np.maximum(within, 0)),
        "batch_std": np.sqrt(np.maximum(between, 0)),
    }


def pooled(
    mean: np.ndarray, drift: np.ndarray, std: np.ndarray, batch_std: np.ndarray, draws: int
) -> tuple[np.ndarray, ...]:
    """Mean, standard deviation, split R-hat and effective size, with chains on the last axis."""
    mean, drift, std, batch_std = (np.asarray(a, float) for a in (mean, drift, std, batch_std))
    chains, count, half = mean.shape[-1], batches(draws), draws / 2
    within = np.mean(std**2, -1)
    halves = np.concatenate([mean - drift / 2, mean + drift / 2], -1)
    total = (half - 1) / half * within + halves.var(-1, ddof=1)
    between = (count - 1) * np.sum(batch_std**2, -1) + chains * draws * mean.var(-1)
    spread = np.sqrt((half - 1) / half * within + halves.var(-1))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.minimum(total * (chains * count - 1) / between, 1)
        return mean.mean(-1), spread, np.sqrt(total / within), chains * draws * share

"""`solve` with the noise unknown, on long records, outliers, red noise, gaps and groups.

    MMVDIST_TEST_DATA=DIR python benchmarks/records.py [--seed N] [CASE ...]

DIR holds tools/record_cases.py, whose rivals are told how the noise behaves. Times are warm.
Without a CASE, it also times a record of ten times the length, and counts how often white noise
gets another model.
"""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from linear_problems import seconds
from scipy.ndimage import convolve1d

import mmvdist as mmv
from mmvdist import operators as ops

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import record_cases as cases


def scores(case):
    """The rival's error and ours, steps found over true ones, the share held, and any mark."""
    result = cases.solve(case, std=True)
    held = abs(result["x"].values - case.truth) < 1.645 * result["std"].values
    scored = np.isnan(case.y) if np.isnan(case.y).any() else case.truth != 0
    steps = (result["row_probability"] > 0.5).sum() / case.steps if case.steps else np.nan
    errors = case.error(case.rival()), case.error(result["x"])
    return *errors, steps, held[scored].mean(), not result["reliable"]


def white_problem(number, rng):
    """In turn: steps, bends, blurred steps, and a sparse signal under a wide matrix."""
    vectors, size, level = (
        rng.integers(1, 9),
        rng.integers(100, 1500),
        10 ** rng.uniform(-1.5, -0.3),
    )
    in_use = np.isin(np.arange(size), rng.choice(size, rng.integers(2, 12), replace=False))
    clean, forward = np.cumsum(rng.normal(size=(vectors, size)) * in_use, 1), None
    transform = ops.Difference(size)
    if number % 4 == 1:
        clean, transform = np.cumsum(clean, 1) * 10 / size, ops.Difference(size, order=2)
    elif number % 4 == 2:
        kernel = np.hanning(9) / np.hanning(9).sum()
        clean, forward = (
            convolve1d(clean, kernel),
            ops.Convolution(kernel, size, boundary="reflect"),
        )
    elif number % 4 == 3:
        forward, transform = rng.normal(size=(80, size)), None
        clean = np.diff(clean, prepend=0) @ forward.T
    return mmv.Problem(clean + level * rng.normal(size=clean.shape), forward, transform)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mmv.ReliabilityWarning)
    titles = ("rival", "ours", "steps", "held", "marked", "ratio", "rival, s", "ours, s")
    print(f"{'':12}" + "".join(f"{title:>11}" for title in titles))
    for name in arguments.cases or cases.CASES:
        draws = cases.draws(name, arguments.seed)
        found = np.mean(list(map(scores, draws)), 0)
        times = seconds(lambda case: case.rival(), draws), seconds(cases.solve, draws)
        row = (*found, found[1] / found[0], *times)
        print(f"{name:12}" + "".join(f"{value:11.4f}" for value in row), flush=True)
    if arguments.cases:
        return
    rng = np.random.default_rng(arguments.seed)
    short, long = (seconds(cases.solve, [cases.long(rng, size)]) for size in (20_000, 200_000))
    print(f"ten times the length takes {long / short:.1f} times as long")
    models = [mmv.solve(white_problem(n, rng)).attrs["noise_model"] for n in range(100)]
    print(f"of 100 problems with white noise, {100 - models.count('white')} get another model")


if __name__ == "__main__":
    main()

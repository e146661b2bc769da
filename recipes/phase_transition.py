"""Count the measurements that sparse signals need.

L signals with the same support are recovered from some of their cosine coefficients, jointly and
separately, as in Glaubitz and Gelb (2024), section 6.3, with IAS for r = −1. This prints the share
of trials in which 20 non-zeros of 100 are recovered to 1%, and maps that share for other counts.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

SIZE, NOISE_VARIANCE, SUCCESS = 100, 1e-6, 1e-2
SHARINGS = ("separate", "joint")


def error(rng, vectors, nonzeros, measurements, sharing):
    """The relative error of one random trial."""
    truth = rng.normal(size=(vectors, SIZE))
    truth[:, rng.permutation(SIZE) >= nonzeros] = 0
    measured = rng.permutation(SIZE) < measurements
    forward = ops.DCT(measured)
    y = np.array([forward @ x for x in truth]) + NOISE_VARIANCE**0.5 * rng.normal(size=truth.shape)
    problem = mmv.Problem(y, forward, noise_variance=NOISE_VARIANCE)
    method = mmv.IAS(r=-1, beta=1, vartheta=1e-4, sharing=sharing)
    x = mmv.solve(problem, method, tolerance=1e-4)["x"].values
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def success_rate(trials, vectors, nonzeros, measurements, sharing):
    if measurements < nonzeros:
        return 0.0
    # The seed leaves out the sharing, so that both kinds get the same signals.
    rng = np.random.default_rng((vectors, nonzeros, measurements))
    errors = [error(rng, vectors, nonzeros, measurements, sharing) for _ in range(trials)]
    return np.mean(np.array(errors) < SUCCESS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one trial, on a coarse grid")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.quick:
        trials, map_trials, points, vector_counts = 1, 1, 4, [4]
    else:
        trials, map_trials, points, vector_counts = 100, 4, 10, [4, 16]
    grid = np.linspace(10, SIZE, points).astype(int)
    figure = Figure((13, 4.2), layout="constrained")
    curves, *maps = figure.subplots(1, 3)
    print(f"{'measurements':18}", *(f"{m:4}" for m in grid))
    for vectors in vector_counts:
        for sharing, style in zip(SHARINGS, ("^--", "s-"), strict=True):
            rates = [success_rate(trials, vectors, 20, m, sharing) for m in grid]
            label = f"{sharing}, L = {vectors}"
            print(f"{label:18}", *(f"{rate:4.2f}" for rate in rates))
            curves.plot(grid, rates, style, label=label)
    curves.set(xlabel="measurements", ylabel="success rate", title="20 non-zeros")
    curves.legend()
    for sharing, axes in zip(SHARINGS, maps, strict=True):
        rates = [[success_rate(map_trials, 4, count, m, sharing) for m in grid] for count in grid]
        picture = axes.pcolormesh(grid, grid, rates, vmin=0, vmax=1)
        axes.set(xlabel="measurements", ylabel="non-zeros", title=f"{sharing}, L = 4")
    figure.colorbar(picture, label="success rate")
    figure.savefig(arguments.out / "phase_transition.png")


if __name__ == "__main__":
    main()

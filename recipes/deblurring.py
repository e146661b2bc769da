"""Deblur four signals with common edges.

The signals are solved separately, in sequence and jointly, as in Glaubitz and Gelb (2024), sections
6.2 and 6.5. This prints the mean relative errors over many draws. The picture shows one signal with
its 99.9% intervals, and the prior variances, which peak at the edges that were found.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

SIZE, VECTORS, NOISE_VARIANCE, WIDTH = 40, 4, 1e-2, 3e-2
GRID = np.linspace(0, 1, SIZE)
EDGES = (0.06, 0.3, 0.45, 0.6, 0.68)
SHARINGS = ("separate", "sequential", "joint")


def methods(sharing):
    """The settings of section 6.1."""
    beta = (VECTORS if sharing == "joint" else 1) / 2 + 1.501
    return {
        "IAS, r = 1": mmv.IAS(r=1, beta=beta, vartheta=1e-2, sharing=sharing),
        "IAS, r = −1": mmv.IAS(r=-1, beta=1, vartheta=1e-4, sharing=sharing),
        "GSBL": mmv.GSBL(beta=1, vartheta=1e3, sharing=sharing),
    }


def simulate(draws):
    """The true signals, their blurred and noisy data, and those as a batch of problems."""
    rng = np.random.default_rng(0)
    levels = rng.random((draws, VECTORS, len(EDGES) + 1))
    levels /= levels.max(axis=-1, keepdims=True)
    piece = np.searchsorted(EDGES, GRID)  # which level each point has
    truth = levels[..., piece]
    blur = np.exp(-((GRID[:, None] - GRID) ** 2) / (2 * WIDTH**2))
    blur /= np.sqrt(2 * np.pi * WIDTH**2) * SIZE
    y = truth @ blur.T + np.sqrt(NOISE_VARIANCE) * rng.normal(size=truth.shape)
    y = xr.DataArray(y, dims=("draw", "vector", "sample"))
    return truth, y, mmv.Problem(y, blur, ops.Difference(SIZE), NOISE_VARIANCE)


def score(x, truth):
    """The mean relative error over the draws, and its standard error."""
    errors = np.linalg.norm(x - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return f"{errors.mean():.3f} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.3f}"


def draw(top, bottom, result, sharing, is_precision):
    """The second vector of the first draw: the first is the same separately and in sequence."""
    one = result.isel(draw=0, vector=1)
    (line,) = top.plot(GRID, one["x"], label=sharing)
    if sharing != "sequential":
        margin = 3.29 * one["std"]
        top.fill_between(
            GRID, one["x"] - margin, one["x"] + margin, color=line.get_color(), alpha=0.15
        )
    variance = 1 / one["theta"] if is_precision else one["theta"]
    bottom.plot((GRID[1:] + GRID[:-1]) / 2, variance / variance.max(), ".-", linewidth=0.5)


def main():
    # Alone, a vector often misses an edge, and its residuals show that. Here that is the point.
    warnings.simplefilter("ignore", mmv.ReliabilityWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 draws, not 50")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    truth, y, problem = simulate(2 if arguments.quick else 50)
    figure = Figure((13, 6.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row")
    print(f"{'error ± its standard error':28}" + "".join(f"{name:17}" for name in SHARINGS))
    for name, (top, bottom) in zip(methods("joint"), axes.T, strict=True):
        top.plot(GRID, truth[0, 1], "k", drawstyle="steps-mid", label="truth")
        top.set_title(name)
        row = f"{name:28}"
        for sharing in SHARINGS:
            result = mmv.solve(problem, methods(sharing)[name], std=True, tolerance=1e-5)
            row += f"{score(result['x'], truth):17}"
            draw(top, bottom, result, sharing, is_precision=name == "GSBL")
        bottom.set_xlabel("position")
        print(row)
    print(f"{'the data as they are':28}{score(y, truth)}")
    axes[0, 0].set_ylabel("x and its 99.9% interval")
    axes[1, 0].set_ylabel("prior variance, normalised")
    axes[0, 0].legend()
    figure.savefig(arguments.out / "deblurring.png")


if __name__ == "__main__":
    main()

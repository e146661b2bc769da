"""Simulation-based calibration of each sampler, under each prior and each noise model.

Every unknown is drawn from its prior, in NumPy, and data are simulated from those. If the sampler
is right, the truth then ranks uniformly among its draws (Talts and others, 2018), and a 90%
interval holds it in 90% of the simulations. The scale and the noise level are unknown, and there
are two thirds as many measurements as unknowns. The problems are tiny, so each sampler is named
here, where `mmvdist.sample` would choose the dense one.

This prints the share held for each combination, and draws the histograms of the ranks.
"""

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mmvdist.engine import resources

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.sampling import simulations
from tests.sampling.simulations import NOISES, PRIORS, SAMPLERS

VARIABLES = ("x", "theta", "noise", "scale")
BINS = 10


def one(combination, runs):
    warnings.simplefilter("ignore")
    resources.cores = lambda: 1  # each core has a process of its own
    start = time.perf_counter()
    ranks = simulations.ranks(*combination, runs=runs)
    held = {name: np.mean(abs(values - 0.5) < 0.45) for name, values in ranks.items()}
    shares = ", ".join(f"{name} {share:.1%}" for name, share in held.items())
    print(f"{', '.join(combination)}: {shares}; {time.perf_counter() - start:.0f} s", flush=True)
    return ranks, held


def histograms(found, samplers):
    """A row for each sampler, with the ranks of all its combinations together."""
    figure = Figure((9, 1.1 * len(samplers) + 0.6), layout="constrained")
    panels = figure.subplots(len(samplers), len(VARIABLES), sharex=True, sharey=True, squeeze=False)
    for sampler, row in zip(samplers, panels, strict=True):
        for name, axes in zip(VARIABLES, row, strict=True):
            own = [ranks[name] for (used, *_), (ranks, _) in found.items() if used == sampler]
            axes.hist(np.concatenate(own, None), BINS, range=(0, 1), density=True, rwidth=0.9)
            axes.axhline(1, color="black", linewidth=0.7)
            axes.set(ylim=(0, 1.6), yticks=[], title=name if sampler == samplers[0] else "")
        row[0].set_ylabel(sampler, rotation=0, ha="right")
    figure.supxlabel("share of the draws below the truth", fontsize="medium")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="simulations of each combination")
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=SAMPLERS)
    parser.add_argument("--priors", nargs="+", default=list(PRIORS), choices=PRIORS)
    parser.add_argument("--noises", nargs="+", default=list(NOISES), choices=NOISES)
    parser.add_argument("--figure", type=Path, default=Path("ranks.png"))
    arguments = parser.parse_args()
    combinations = [
        (sampler, prior, noise)
        for sampler, prior, noise in itertools.product(
            arguments.samplers, arguments.priors, arguments.noises
        )
        if sampler != "split" or noise == "white"  # a noise model keeps a chain on one worker
    ]
    # Each process compiles a few combinations, and then makes room for the next.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=5) as pool:
        results = pool.map(partial(one, runs=arguments.runs), combinations, chunksize=1)
    found = dict(zip(combinations, results, strict=True))
    print(f"\n| sampler | combinations | {' | '.join(VARIABLES)} |")
    for sampler in arguments.samplers:
        own = [held for (used, *_), (_, held) in found.items() if used == sampler]
        shares = ([held[name] for held in own] for name in VARIABLES)
        ranges = " | ".join(f"{min(each):.1%} to {max(each):.1%}" for each in shares)
        print(f"| {sampler} | {len(own)} | {ranges} |")
    histograms(found, arguments.samplers).savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()

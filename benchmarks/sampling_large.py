"""How well four chains mix on problems that are too large for dense algebra.

    python benchmarks/sampling_large.py [record] [disc] [phantom] [wide] [--draws N] [--seed N]

record   6 × 3,000 samples with 12 shared steps, and Student's noise with 3 degrees of freedom
disc     three blurred images of 80 × 80 with one disc, under the paper's prior
phantom  Glaubitz and Gelb's section 6.4: four coils of 256 × 256, each on 20 radial lines
wide     4 vectors with 10 of 1,500 unknowns in use, from 100 measurements with unknown noise

The times include compiling and the warm-up. R-hat and the effective size are the worst over x.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops

sys.path.insert(0, str(Path(__file__).parents[1]))
from recipes import radial_phantom


def record(rng):
    places = np.sort(rng.choice(np.arange(40, 2960, 40), 12, replace=False))
    truth = np.cumsum(rng.normal(size=(6, 13)), 1)[:, np.digitize(np.arange(3000), places)]
    y = truth + 0.5 * rng.standard_t(3, truth.shape)
    return truth, mmv.Problem(y, transform=ops.Difference(3000), noise_model="student"), None


def disc(rng):
    rows, columns = np.indices((80, 80))
    truth = np.multiply.outer([0.6, 0.3, 0.2], np.hypot(rows - 23.3, columns - 24.6) < 7)
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.2**2))
    blur = ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, (80, 80), boundary="wrap")
    y = np.array([blur @ x for x in truth]) + 0.02 * rng.normal(size=truth.shape)
    problem = mmv.Problem(y, blur, ops.Difference((80, 80)), 0.02**2)
    return truth, problem, mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-4)


def phantom(rng):
    truth = radial_phantom.phantom(256)
    forwards = [ops.Fourier(radial_phantom.radial_mask(256, coil / 4)) for coil in range(4)]
    y = np.array([forward @ truth for forward in forwards])
    y += 1e-3**0.5 * rng.normal(size=(*y.shape, 2)) @ [1, 1j]
    problem = mmv.Problem(y, forwards, ops.Difference(truth.shape), 1e-3, real=True)
    return truth, problem, mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-3)


def wide(rng):
    truth = (np.arange(1500) < 10) * rng.normal(size=(4, 1500))
    forward = rng.normal(size=(100, 1500)) / 10
    return truth, mmv.Problem(truth @ forward.T + 0.05 * rng.normal(size=(4, 100)), forward), None


# With the draws and the warm-up of each chain.
CASES = {"record": (600, 200), "disc": (1000, 500), "phantom": (350, 100), "wide": (1000, 200)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int)
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mmv.ConvergenceWarning)
    for name in arguments.cases:
        truth, problem, prior = globals()[name](np.random.default_rng(arguments.seed))
        (draws, warmup), start = CASES[name], time.perf_counter()
        tree = mmv.sample(problem, prior, draws=arguments.draws or draws, warmup=warmup)
        seconds, summary = time.perf_counter() - start, tree["summary"]
        held = ((summary["x_lower"] < truth) & (truth < summary["x_upper"])).mean()
        print(
            f"{name}: {tree.attrs['draws']} draws in {seconds:.0f} s, "
            f"R-hat {summary['x_rhat'].max():.3f}, effective size {summary['x_ess'].min():.0f}, "
            f"{held:.1%} held, error {np.sqrt(((summary['x_mean'] - truth) ** 2).mean()):.4f}, "
            f"converged {bool(tree['converged'])}, R-hat {tree.attrs['worst_rhat']:.3f} in "
            f"{tree.attrs['worst_place']}",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""`Variational` beside MCMC on the deblurring problem, under the same two priors.

MMVDIST_TEST_DATA names the folder with the data. Intervals are the central 90%. Seconds are those
of a second call, after compilation.
"""

import os
import time
from pathlib import Path

import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops

# A Laplace density is a Gaussian with an exponential variance, and Student's t one with an inverse
# gamma variance.
CASES = {
    "Laplace, 1 vector": (1, mmv.Laplace(15), mmv.GeneralizedGamma(1, 1, 2 / 15**2)),
    "Student's t, 4 vectors": (4, mmv.StudentT(2, 1e4), mmv.GeneralizedGamma(-1, 1, 1e-4)),
}


def variational(problem, potential):
    result = mmv.solve(problem, mmv.Variational(potential), std=True)
    x, half = result["x"].values, 1.645 * result["std"].values
    return x, x - half, x + half


def sampled(problem, prior):
    draws = mmv.sample(problem, prior)["posterior"]["x"].values
    return draws.mean((0, 1)), *np.quantile(draws, [0.05, 0.95], (0, 1))


def main():
    data = np.load(Path(os.environ["MMVDIST_TEST_DATA"], "reference", "deblurring.npz"))
    print(f"{'':36}first s  seconds    error    width  holds truth")
    for name, (vectors, potential, prior) in CASES.items():
        y, truth = data["y"][:vectors], data["truth"][:vectors]
        problem = mmv.Problem(y, data["forward"], ops.Difference(40), data["noise_variance"])
        for run, model in ((variational, potential), (sampled, prior)):
            seconds = []
            for _ in range(2):
                start = time.perf_counter()
                x, lower, upper = run(problem, model)
                seconds.append(time.perf_counter() - start)
            error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
            held = np.mean((lower <= truth) & (truth <= upper))
            print(
                f"{name:24}{run.__name__:12}{seconds[0]:7.1f}{seconds[1]:9.3f}{error:9.3f}"
                f"{np.mean(upper - lower):9.3f}{held:13.0%}"
            )


if __name__ == "__main__":
    main()

"""The cost and error of exact, probed and Lanczos variances by size, and of fast design scores.

The problem is the example image under Laplace potentials on its differences, with a third of its
lines measured. An error is the root mean square, over rows, of the standard deviation's relative
error. Above 32 × 32 the reference is 256 probes, which themselves err by 0.03.
"""

import time

import jax
import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared
from mmvdist.linalg.variances import below_prior
from mmvdist.methods.reweighting import Local, e_step

NOISE, POTENTIAL = 0.004**2, mmv.Laplace(30)
ESTIMATORS = [("exact", 0), ("probes", 8), ("lanczos", 100), ("lanczos", 400)]


def problem_of(size, lines):
    y = mmv.mri.example_scan(size, 1, acceleration=1)["kspace"].values
    forward = ops.Fourier(np.broadcast_to(lines[:, None], (size, size)))
    return y, forward, ops.Difference((size, size)), NOISE


def variances(group, weights, kind, rank):
    start = time.process_time()
    group = Prepared.build(group, kind == "exact", rank if kind == "probes" else 0)
    first = Local.with_probes(group, np.zeros((1, *group.shape), np.complex64))
    steps = rank if kind == "lanczos" else 0
    _, found = jax.device_get(e_step(group, first, weights, 1.0, Accuracy(1e-3), kind, steps))
    variance = below_prior(found.variance, found.explained, 2 / weights)
    return variance, time.process_time() - start


def compare(size):
    parts = problem_of(size, mmv.mri.variable_density(size, size // 3, start=size // 8))
    fit = mmv.solve(mmv.Problem(*parts), mmv.Variational(POTENTIAL), tolerance=1e-2)
    group, weights = Group.of(*parts), 1 / fit["theta"].values
    truth, _ = variances(group, weights, *(("exact", 0) if size <= 32 else ("probes", 256)))
    for kind, rank in ESTIMATORS:
        if (kind == "exact" and size > 32) or (rank > 100 and size > 64):
            continue
        variances(group, weights, kind, rank)
        found, seconds = variances(group, weights, kind, rank)
        error = np.sqrt(np.mean((np.sqrt(found / truth) - 1) ** 2))
        print(
            f"{size:4}² {kind:8}{rank or '':4}{seconds:9.3f} CPU s, error {error:.2f}", flush=True
        )


def scores(size=64, start=8):
    problem = mmv.Problem(*problem_of(size, np.ones(size, bool)))
    centre, exact = np.flatnonzero(mmv.mri.low_pass(size, start)), None
    for kind in ("exact", "probes", "lanczos"):
        method, began = mmv.Variational(POTENTIAL, variances=kind), time.process_time()
        found = mmv.choose_measurements(problem, start + 1, start=centre, method=method)
        exact = found["score"].values[-1] if exact is None else exact
        share = exact[found["chosen"].values[-1]] / np.nanmax(exact)
        seconds = time.process_time() - began
        print(f"{kind:8} scores choose {share:.1%} of the best exact gain, in {seconds:.0f} CPU s")
    print(f"the median line has {np.nanmedian(exact) / np.nanmax(exact):.1%}")


if __name__ == "__main__":
    for size in (32, 64, 128):
        compare(size)
    scores()

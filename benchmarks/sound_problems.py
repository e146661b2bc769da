"""How many of 100 sound problems are marked unreliable, and what share of a run the checks take.

    MMVDIST_TEST_DATA=DIR python benchmarks/sound_problems.py

DIR holds tools/wider_cases.py and linear_cases.py, and the scans that they read. The first problem
of each kind runs a second time, warm, with a clock around every check.
"""

import os
import sys
import time
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.checks import residuals
from mmvdist.methods.evidence import evidence
from mmvdist.mri.checks.scan import ScanChecks
from mmvdist.mri.data import spikes

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import linear_cases
import mri_cases
import wider_cases

CHECKS = [
    (ScanChecks, "verdict"),
    (spikes, "find"),
    (residuals.Checks, "verdict"),
    (evidence.Evidence, "_under_dense_prior"),
]


def masks(shape):
    k = np.arange(shape[1]) - shape[1] // 2
    yield from (wider_cases.random_lines(shape[1], *each) for each in ((3, 24, 5), (5, 12, 6)))
    yield from ((k % step == 0) | (abs(k) < 10) for step in (1, 2, 3))
    yield ((k % 2 == 0) | (abs(k) < 10)) & (k > -len(k) // 4)  # partial Fourier
    yield mri_cases.sampling_mask("points8", shape, seed=7)


def kinds():
    """Each kind's name, and a function for each of its problems that solves it."""
    for name, read in wider_cases.SCANS.items():
        full = read().astype("c8")
        yield name, [partial(mmv.mri.reconstruct, full * mask) for mask in masks(full.shape[1:])]
    for name in ("spine5", "heart8", "pelvis6"):
        frames = wider_cases.through_coils(np.moveaxis(wider_cases.SERIES[name](), -1, 0))[:4]
        scans = mri_cases.to_kspace(frames) * wider_cases.random_lines(frames.shape[-1], 3, 20, 8)
        yield (
            f"{name}, one echo",
            [partial(mmv.mri.reconstruct, scan.astype("c8")) for scan in scans],
        )
    scans = [mmv.mri.example_scan(64, coils, acceleration=3) for coils in (1, 4, 8)]
    yield "phantom", [partial(mmv.mri.reconstruct, scan) for scan in scans]
    for name in ("gaussian5", "gaussian30", "arrival", "sources", "pressure"):
        yield name, [partial(general, case) for case in linear_cases.draws(name, seed=3)[:6]]
    for name in ("denoising", "inpainting", "tomography"):
        yield name, [partial(general, case) for case in linear_cases.draws(name, seed=3)]
    for method in (None, mmv.IAS(), mmv.GSBL(), mmv.L21(), mmv.Variational(), mmv.VBJS()):
        name = f"deblurring, {type(method or mmv.Evidence()).__name__}"
        yield name, [partial(deblurring, method, seed) for seed in range(4)]


def general(case):
    transform = ops.Difference(case.y.shape[1]) if case.kind == "steps" else None
    method = mmv.ImagePrior(case.truth.shape[1:]) if case.kind == "image" else None
    return mmv.solve(mmv.Problem(case.y, case.forward, transform, skipna=True), method)


def deblurring(method, seed):
    rng, blur = np.random.default_rng(seed), ops.Convolution(np.array([1, 4, 6, 4, 1]) / 16, 60)
    steps = np.repeat(rng.random((4, 5)), 12, axis=1)
    y = np.stack([blur @ one for one in steps]) + 0.02 * rng.normal(size=steps.shape)
    return mmv.solve(mmv.Problem(y, blur, ops.Difference(60), 4e-4 if seed % 2 else None), method)


def share_of_checks(solve):
    spent, depth = 0.0, 0

    def clocked(function):
        def call(*arguments):
            nonlocal spent, depth
            start, depth = time.perf_counter(), depth + 1
            found, depth = function(*arguments), depth - 1
            spent += 0 if depth else time.perf_counter() - start
            return found

        return call

    with ExitStack() as stack:
        for owner, name in CHECKS:
            stack.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        start = time.perf_counter()
        solve()
        return spent / (time.perf_counter() - start - spent)


def main():
    warnings.simplefilter("ignore", UserWarning)
    count = marked = 0
    for name, problems in kinds():
        doubts = [solve().attrs.get("doubts") for solve in problems]
        count, marked = count + len(doubts), marked + sum(map(bool, doubts))
        print(f"{name:24}{len(doubts)} problems, checks add {share_of_checks(problems[0]):.1%}")
        for number, text in enumerate(doubts):
            if text:
                print(f"    number {number}: {text}")
        sys.stdout.flush()
    print(f"{marked} of {count} are marked unreliable")


if __name__ == "__main__":
    main()

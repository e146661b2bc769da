"""Whole command against whole command: mmvdist, BART and SigPy on 16 slices, and on one.

    MMVDIST_TEST_DATA=DIR python benchmarks/mri_speed.py [--sigpy PYTHON]

The slices are one 8-coil scan of 256 × 256, turned and flipped. BART and SigPy run as one
single-threaded process for each core. PYTHON is an interpreter that has SigPy; it gets one slice
for each core, and its time is scaled to 16.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import mri_cases as cases

CORES = len(os.sched_getaffinity(0))
TURNS = 3
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
SIGPY = """
import sys, numpy, sigpy.mri.app as app
kspace = numpy.load("all.npy", mmap_mode="r")[int(sys.argv[1])].copy()
maps = app.EspiritCalib(kspace, show_pbar=False).run()
weight = 0.002 * abs(kspace).max() / 100
image = app.L1WaveletRecon(kspace, maps, weight, max_iter=100, show_pbar=False).run()
numpy.save("x" + sys.argv[1], image)
"""


def turned(values, number):
    """One of the eight symmetries of a square, about the centre n // 2."""
    for axis in (-1, -2):
        if number & -axis:
            values = np.roll(np.flip(values, axis), 1, axis)
    return values.swapaxes(-1, -2) if number & 4 else values


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def in_turns(contenders):
    """Time each in turn, so that all meet the same noise. The first one's median is returned."""
    turns = np.array([[seconds(one) for one in contenders.values()] for _ in range(TURNS)])
    medians = np.median(turns, 0)
    for name, median, times in zip(contenders, medians, turns.T, strict=True):
        ratios = ", ".join(f"{ratio:.1f}" for ratio in times / turns[:, 0])
        print(f"{name:45}{median:6.1f} s, {median / medians[0]:.1f} times (by turn {ratios})")
    return medians[0]


def compare(folder, sigpy):
    def call(words, **variables):
        subprocess.run(
            words, cwd=folder, env=os.environ | variables, check=True, capture_output=True
        )

    def ours(name):
        words = ["-m", "mmvdist", "reconstruct", f"{name}.npy", f"{name}.zarr", "--overwrite"]
        call([sys.executable, *words], XDG_CACHE_HOME=str(folder))

    def bart(n, threads=ONE_THREAD):
        for words in (f"ecalib -m2 k{n} m{n}", f"pics -S -e -i100 -R W:3:0:0.002 k{n} m{n} x{n}"):
            call(["bart", *words.split()], **threads)

    def on_all_cores(function, count):
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(function, range(count)))

    kspace, reference = cases.load("head8_lines4")
    slices = np.stack([turned(kspace, n) for n in range(16)])
    np.save(folder / "all.npy", slices)
    np.save(folder / "one.npy", kspace)
    for n, one in enumerate(slices):
        cases.write_cfl(folder / f"k{n}", one)

    print(f"one slice, mmvdist, first run at this shape  {seconds(ours, 'one'):6.1f} s")
    in_turns(
        {
            "one slice, mmvdist": lambda: ours("one"),
            "one slice, BART on one thread": lambda: bart(0),
            f"one slice, BART on {CORES} threads": lambda: bart(0, {}),
        }
    )
    mine = in_turns(
        {
            "16 slices, mmvdist": lambda: ours("all"),
            "16 slices, BART": lambda: on_all_cores(bart, 16),
        }
    )
    if sigpy:
        each = lambda n: call([sigpy, "-c", SIGPY, str(n)], **ONE_THREAD)  # noqa: E731
        theirs = seconds(on_all_cores, each, CORES) * 16 / CORES
        print(f"{'16 slices, SigPy':45}{theirs:6.1f} s, {theirs / mine:.1f} times")
    images = xr.open_zarr(folder / "all.zarr", consolidated=False)["image"].values
    errors = [cases.error(image, turned(reference, n)) for n, image in enumerate(images)]
    print(f"mmvdist's errors: {min(errors):.4f} to {max(errors):.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sigpy", metavar="PYTHON")
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), parser.parse_args().sigpy)

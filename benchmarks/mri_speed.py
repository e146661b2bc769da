"""Whole command against whole command: `mmvdist reconstruct` beside BART at a quick setting.

    MMVDIST_TEST_DATA=DIR python benchmarks/mri_speed.py [--turns N] [CASE ...]

DIR holds tools/speed_cases.py, which defines the cases and runs one turn of the race. Times and
ratios are medians over the turns. Errors are those of the first slice, and BART's image gets the
scale that suits it best.

The floor is what the libraries take to load, plus the first slice's CG steps for each slice, shared
among the cores. A step counts with its bare FFTs, and with one read of its weights and eight arrays
of unknowns at the speed of a plain sum.
"""

import argparse
import os
import subprocess
import sys
import timeit
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import mmvdist as mmv
from mmvdist.backends.numba import filters
from mmvdist.linalg.cg import Iterate

sys.path.append(str(Path(os.environ["MMVDIST_TEST_DATA"]) / "tools"))
import mri_cases
import speed_cases
import wider_cases

CORES = len(os.sched_getaffinity(0))
LIBRARIES = "import dask.array, numba, scipy.fft, xarray, zarr"
SERIES = {"dims": "contrast,coil,ky,kx"}
RADIAL = {"matrix": 256, "dims": "slice,coil,shot,sample"}


def reference(case):
    if case == "series":
        return wider_cases.load("heart8_series")[1]
    if case != "knee":
        return mri_cases.load("head8_lines4")[1]
    with mock.patch.object(wider_cases, "sampling_mask", return_value=1):
        return mri_cases.rss(mri_cases.to_images(speed_cases.knee()[0]["k"][0]))


def errors(case, folder):
    truth = reference(case)
    ours = xr.open_zarr(folder / "out.zarr", consolidated=False)["image"].values
    theirs = abs(np.fromfile(folder / "0" / "x.cfl", "c8"))
    theirs = theirs.reshape(-1, *truth.shape[:-3:-1]).swapaxes(1, 2).reshape(truth.shape)
    inside = mri_cases.foreground(truth)
    theirs = theirs * (theirs[inside] @ truth[inside]) / (theirs[inside] @ theirs[inside])
    return [mri_cases.error(one, truth) for one in (ours if case == "series" else ours[0], theirs)]


def quickest(function, turns=10):
    return min(timeit.repeat(function, number=1, repeat=turns))


def bare_ffts(circulant):
    packing, _ = filters._packing(*circulant.shape, circulant.by_rows)
    image = np.zeros((2, len(packing)), np.float32)
    return quickest(lambda: circulant.apply(image))


def floor(case, folder):
    how = {"series": SERIES, "radial": RADIAL | {"trajectory": folder / "t.npy"}}.get(case, {})
    scan = mmv.open_scan(folder / "k.npy", **how)
    filtered, sizes = [], []

    def apply(circulant, image, original=filters._Filter.apply):
        filtered.append(circulant)
        return original(circulant, image)

    def advance(state, system, original=Iterate.advance):
        sizes.extend([state.x.size] if state.x.dtype == "f4" else [])  # calibration is complex
        return original(state, system)

    first = scan.isel(slice=0, missing_dims="ignore")
    with (
        mock.patch.object(filters._Filter, "apply", apply),
        mock.patch.object(Iterate, "advance", advance),
    ):
        mmv.mri.reconstruct(first, joint="contrast" if case == "series" else None)
    numbers = np.ones(((18 if case == "series" else 9) + 8) * sizes[0], np.float32)
    seconds = len(sizes) * quickest(lambda: np.einsum("i->", numbers))
    seconds += sum(count * bare_ffts(circulant) for circulant, count in Counter(filtered).items())
    loading = quickest(lambda: subprocess.run([sys.executable, "-c", LIBRARIES], check=True), 2)
    return loading + scan.sizes.get("slice", 1) * seconds / CORES


def race(case, turns):
    found, command = [], (sys.executable, "-m", "mmvdist")

    def inspect(folder):
        found[:] = found or [floor(case, folder), *errors(case, folder)]

    times = np.array([speed_cases.race(case, command, inspect) for _ in range(turns)])
    cold, warm, bart = times.T
    rows = cold, warm, bart, bart / cold, bart / warm
    text = "".join(f"{value:9.2f}" for value in (*map(np.median, rows), found[0]))
    by_turn = ", ".join(f"{b / w:.2f} (cold {c - w:+.1f} s)" for c, w, b in times)
    print(f"{case:8}{text}{found[1]:9.4f}{found[2]:9.4f}   {by_turn}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(speed_cases.CASES), metavar="CASE")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    titles = "cold s", "warm s", "BART s", "× cold", "× warm", "floor s", "error", "BART's"
    print(f"{'':8}" + "".join(f"{title:>9}" for title in titles) + "   × warm, by turn")
    for case in arguments.cases:
        race(case, arguments.turns)


if __name__ == "__main__":
    main()

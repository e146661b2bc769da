"""Recover a compressed fetal ECG.

The heartbeats fall at the same moments on all eight electrodes, so the electrodes can share their
blocks' variances. This solves them jointly and separately. NMSE is the squared error over the
signal's energy.

The folder that `--data` names needs `fetal_ecg_8ch.dat`: text, with a row for each sample and
columns for the time and the eight electrodes, five on the abdomen and three on the chest.
"""

import argparse
import codecs
import os
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv

ELECTRODES, EPOCH, BLOCK = 8, 250, 10


def read(path):
    """Whole epochs as (electrode, epoch, position), and the time between samples."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    table = np.loadtxt(raw.decode("utf-16" if wide else "utf-8-sig").splitlines(), ndmin=2)
    if table.shape[1] != ELECTRODES + 1 or len(table) < EPOCH or not np.isfinite(table).all():
        raise ValueError(f"it has {len(table)} rows of {table.shape[1]}, or a value is not finite")
    steps = np.diff(table[:, 0])
    step = np.median(steps)
    uneven = np.flatnonzero(abs(steps - step) >= step / 2)
    if uneven.size:
        raise ValueError(f"the time does not rise evenly after {table[uneven[0], 0]}")
    values = table[: len(table) // EPOCH * EPOCH, 1:].T.reshape(ELECTRODES, -1, EPOCH)
    return xr.DataArray(values, dims=("electrode", "epoch", "position")), step


def sensing_matrix(sums):
    """Each sample goes into 12 of the sums, which a wearable sensor can do by additions alone."""
    ones_first = np.tile(np.arange(sums) < 12, (EPOCH, 1))
    return np.random.default_rng(0).permuted(ones_first, axis=1).T.astype(float)


def recover(y, sensing, vector_dim):
    """The vectors along `vector_dim` share their variances. Other dimensions are a batch."""
    # Shared variances need like sizes, and the chest's electrodes are far stronger.
    size = y.std(("sum", "epoch"))
    problem = mmv.Problem(
        y / size, sensing, noise_variance=1e-8, vector_dim=vector_dim, data_dims="sum"
    )
    return mmv.solve(problem, mmv.BSBL(BLOCK), tolerance=1e-3)["x"] * size


def nmse(x, truth):
    """One for each electrode."""
    return ((x - truth) ** 2).sum(("epoch", "position")) / (truth**2).sum(("epoch", "position"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first epoch only")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(os.getenv("MMVDIST_TEST_DATA", ""), "data"),
        help="folder of the recording (default: $MMVDIST_TEST_DATA/data)",
    )
    parser.add_argument(
        "--sums", type=int, default=100, choices=range(25, 250, 25), help="for each 250 samples"
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.data / "fetal_ecg_8ch.dat"
    try:
        truth, step = read(path)
    except (OSError, ValueError) as error:
        parser.error(
            f"cannot use {path}: {error}. It needs {EPOCH} or more rows of {ELECTRODES + 1} "
            "numbers with decimal points, between spaces or tabs; a heading must start with #"
        )
    if arguments.quick:
        truth = truth.isel(epoch=slice(1))
    sensing = sensing_matrix(arguments.sums)
    y = xr.dot(xr.DataArray(sensing, dims=("sum", "position")), truth, dim="position")

    inverse = xr.DataArray(np.linalg.pinv(sensing), dims=("position", "sum"))
    estimates = {
        "least squares": xr.dot(y, inverse, dim="sum"),
        "jointly": recover(y, sensing, "electrode"),
        # With a vector dimension of length 1, each electrode is a problem of its own.
        "separately": recover(y.expand_dims("vector"), sensing, "vector").squeeze("vector"),
    }
    print(f"NMSE from {arguments.sums} sums for each {EPOCH} samples, by electrode")
    for name, x in estimates.items():
        errors = nmse(x, truth).values
        print(f"{name:14}", *(f"{error:.3f}" for error in errors), f" mean {errors.mean():.4f}")

    figure = Figure((11, 5.5), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    shown = {"electrode": 0, "epoch": slice(2)}
    recorded = truth[shown].values.ravel()
    seconds = step * np.arange(len(recorded))
    for axes, name in zip(panels, ("jointly", "separately"), strict=True):
        recovered = estimates[name][shown].values.ravel()
        axes.plot(seconds, recorded, "k", linewidth=0.8, label="recorded")
        axes.plot(seconds, recovered, "C1", linewidth=0.8, label=f"recovered {name}")
        axes.set_ylabel("voltage")
        axes.legend(loc="lower center")
    panels[0].set_title("The first electrode: the mother's beats, and the fetus's smaller ones")
    panels[1].set_xlabel("seconds")
    figure.savefig(arguments.out / "fetal_ecg.png")


if __name__ == "__main__":
    main()

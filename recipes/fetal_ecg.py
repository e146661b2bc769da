"""Recover a compressed fetal ECG from eight electrodes, jointly and separately.

The heartbeats fall at the same moments on every electrode, so the electrodes can share their
blocks' variances. The data's folder needs fetal_ecg_8ch.dat: text, with a row for each sample and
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
    if (uneven := np.flatnonzero(abs(steps - step) >= step / 2)).size:
        raise ValueError(f"the time does not rise evenly after {table[uneven[0], 0]}")
    values = table[: len(table) // EPOCH * EPOCH, 1:].T.reshape(ELECTRODES, -1, EPOCH)
    return xr.DataArray(values, dims=("electrode", "epoch", "position")), step


def recover(truth, sums):
    """Each sample goes into 12 of the sums, which a wearable sensor can do by additions alone."""
    sensing = np.random.default_rng(0).permuted(np.tile(np.arange(sums) < 12, (EPOCH, 1)), axis=1).T
    y = xr.dot(xr.DataArray(1.0 * sensing, dims=("sum", "position")), truth, dim="position")
    # Shared variances need like sizes, and the chest's electrodes are far stronger.
    size = y.std(("sum", "epoch"))
    forms = {
        "jointly": (y / size, "electrode"),
        "separately": ((y / size).expand_dims("one"), "one"),
    }
    found = {}
    for name, (data, dim) in forms.items():
        problem = mmv.Problem(data, sensing, noise_variance=1e-8, vector_dim=dim, data_dims="sum")
        x = mmv.solve(problem, mmv.BSBL(BLOCK), tolerance=1e-3)["x"]
        found[name] = (x if dim == "electrode" else x.squeeze(dim)) * size
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first epoch only")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument(
        "--data", type=Path, default=Path(os.getenv("MMVDIST_TEST_DATA", ""), "data")
    )
    parser.add_argument("--sums", type=int, default=100, choices=range(25, 250, 25))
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
    truth = truth.isel(epoch=slice(1 if arguments.quick else None))
    figure = Figure((11, 5.5), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    print(f"NMSE from {arguments.sums} sums for each {EPOCH} samples, by electrode")
    for (name, x), axes in zip(recover(truth, arguments.sums).items(), panels, strict=True):
        nmse = ((x - truth) ** 2).sum(("epoch", "position")) / (truth**2).sum(("epoch", "position"))
        print(f"{name:12}", *(f"{e:.3f}" for e in nmse.values), f" mean {nmse.mean():.4f}")
        for signal, style, label in [(truth, "k", "recorded"), (x, "C1", f"recovered {name}")]:
            shown = signal.isel(electrode=0, epoch=slice(2)).values.ravel()
            axes.plot(step * np.arange(len(shown)), shown, style, linewidth=0.8, label=label)
        axes.legend(loc="lower right")
    panels[0].set_title("The first electrode: the mother's beats, and the fetus's smaller ones")
    panels[1].set_xlabel("seconds")
    figure.savefig(arguments.out / "fetal_ecg.png")


if __name__ == "__main__":
    main()

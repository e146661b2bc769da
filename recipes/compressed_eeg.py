"""Recover compressed EEG.

Each of 80 epochs is recovered from half as many sums of its samples, all in one batch. EEG is not
sparse in any usual basis. BSBL on its cosine coefficients learns how much energy each band holds.
NMSE is the squared error over the signal's energy.

The folder that `--data` names needs `eeg_epochs.mat` and `eeg_sensing_matrix.mat`.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops


def nmse(x, truth):
    """One for each epoch."""
    return ((x - truth) ** 2).sum(("vector", "position")) / (truth**2).sum(("vector", "position"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 epochs, not 80")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(os.getenv("MMVDIST_TEST_DATA", ""), "data"),
        help="folder of the recording (default: $MMVDIST_TEST_DATA/data)",
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    epochs_file = arguments.data / "eeg_epochs.mat"
    matrix_file = arguments.data / "eeg_sensing_matrix.mat"
    for file in (epochs_file, matrix_file):
        if not file.is_file():
            parser.error(f"{file} is missing: name its folder with --data")
    epochs = scipy.io.loadmat(epochs_file)["EEGdata_ch1"].astype(float)
    matrix = scipy.io.loadmat(matrix_file)["Phi"].astype(float)
    truth = xr.DataArray(epochs, dims=("vector", "position", "epoch"))
    if arguments.quick:
        truth = truth.isel(epoch=slice(4))
    y = xr.dot(xr.DataArray(matrix, dims=("sum", "position")), truth, dim="position")

    # Compression adds no noise, so the noise variance is next to nothing.
    cosines = ops.DCT(np.ones(truth.sizes["position"]))
    problem = mmv.Problem(y, matrix, cosines, noise_variance=1e-8, data_dims="sum")
    result = mmv.solve(problem, mmv.BSBL(24), std=True)

    inverse = xr.DataArray(np.linalg.pinv(matrix), dims=("position", "sum"))
    least_squares = xr.dot(inverse, y, dim="sum")
    errors = nmse(result["x"], truth)
    inside = abs(result["x"] - truth) < 1.645 * result["std"]
    print(f"mean NMSE over {errors.size} epochs")
    print(f"  least squares {nmse(least_squares, truth).mean():.4f}")
    print(f"  BSBL          {errors.mean():.4f}")
    print(f"samples inside their 90% interval: {inside.mean():.0%}")

    typical = {"epoch": np.argsort(errors.values)[errors.size // 2], "vector": 0}
    x, margin = result["x"][typical], 1.645 * result["std"][typical]
    figure = Figure((11, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(truth[typical], "k", linewidth=0.8, label="recorded")
    axes.plot(x, linewidth=0.8, label="recovered, with its 90% interval")
    axes.fill_between(range(x.size), x - margin, x + margin, alpha=0.25)
    axes.set(title="The epoch with the median error", xlabel="sample", ylabel="voltage")
    axes.legend()
    figure.savefig(arguments.out / "compressed_eeg.png")


if __name__ == "__main__":
    main()

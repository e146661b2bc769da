"""Recover 80 epochs of EEG from half as many sums of their samples, as one batch.

EEG is not sparse in any usual basis. BSBL on its cosine coefficients learns how much energy each
band holds. The data's folder needs eeg_epochs.mat and eeg_sensing_matrix.mat.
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 epochs")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    parser.add_argument(
        "--data", type=Path, default=Path(os.getenv("MMVDIST_TEST_DATA", ""), "data")
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = [arguments.data / f"eeg_{name}.mat" for name in ("epochs", "sensing_matrix")]
    if missing := [str(file) for file in files if not file.is_file()]:
        parser.error(f"{missing[0]} is missing: name its folder with --data")
    epochs = scipy.io.loadmat(files[0])["EEGdata_ch1"].astype(float)
    truth = xr.DataArray(epochs, dims=("vector", "position", "epoch"))
    truth = truth.isel(epoch=slice(4 if arguments.quick else None))
    sensing = xr.DataArray(
        scipy.io.loadmat(files[1])["Phi"].astype(float), dims=("sum", "position")
    )

    # Compression adds no noise, so the noise variance is next to nothing.
    y, cosines = xr.dot(sensing, truth, dim="position"), ops.DCT(np.ones(truth.sizes["position"]))
    problem = mmv.Problem(y, sensing.values, cosines, noise_variance=1e-8, data_dims="sum")
    result = mmv.solve(problem, mmv.BSBL(24), std=True)

    error = result["x"] - truth
    nmse = ((error**2).sum("position") / (truth**2).sum("position")).squeeze("vector")
    print(f"mean NMSE over {nmse.size} epochs: {nmse.mean():.4f}")
    print(f"samples inside their 90% interval: {(abs(error) < 1.645 * result['std']).mean():.0%}")
    typical = {"epoch": np.argsort(nmse.values)[nmse.size // 2], "vector": 0}
    x, margin = result["x"][typical], 1.645 * result["std"][typical]
    figure = Figure((11, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(truth[typical], "k", linewidth=0.8, label="recorded")
    axes.plot(x, linewidth=0.8, label="recovered, with its 90% interval")
    axes.fill_between(range(x.size), x - margin, x + margin, alpha=0.25)
    axes.set(title="The epoch with the median error", xlabel="sample")
    axes.legend()
    figure.savefig(arguments.out / "compressed_eeg.png")


if __name__ == "__main__":
    main()

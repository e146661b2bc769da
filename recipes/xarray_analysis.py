"""Analyse labelled data in xarray.

Six electrodes record the same few spikes through a slow filter, in several trials at two doses.
We read them from a zarr store, recover the spikes, find those that stand clear of their error bars,
and compare the doses. The labels of the input are kept throughout.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

SAMPLES, SPIKES = 120, [20, 26, 60, 95]
# The kernel's centre is the moment of the spike: nothing before it, and a decay after it.
KERNEL = np.concatenate([np.zeros(24), np.exp(-np.arange(25) / 6)])
FILTER = ops.Convolution(KERNEL, SAMPLES)


def record(store, trials):
    """Stands in for your own data: any zarr store with named dimensions will do."""
    rng = np.random.default_rng(0)
    dose = np.repeat([1, 2], trials // 2)
    spikes = np.zeros((trials, 6, SAMPLES))
    spikes[..., SPIKES] = dose[:, None, None] * rng.uniform(0.5, 1.5, (trials, 6, len(SPIKES)))
    voltage = spikes @ FILTER.to_matrix().T + 0.1 * rng.normal(size=spikes.shape)
    coords = {"dose": ("trial", dose), "electrode": np.arange(1, 7), "time": np.arange(SAMPLES) * 2}
    recording = xr.Dataset({"voltage": (("trial", "electrode", "time"), voltage)}, coords)
    recording.chunk(trial=1).to_zarr(store, consolidated=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 trials, not 10")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        record(f"{folder}/recording.zarr", 2 if arguments.quick else 10)

        # 1. Open the store. Nothing is read yet.
        voltage = xr.open_zarr(f"{folder}/recording.zarr", consolidated=False)["voltage"]

        # 2. Solve. The electrodes share θ, each trial is a problem of its own, and the noise level
        #    is learned. Add client= and store= to run the same line on a cluster.
        problem = mmv.Problem(voltage, forward=FILTER, vector_dim="electrode")
        result = mmv.solve(problem, mmv.IAS(hybrid=True), std=True)
        voltage = voltage.load()

    # 3. The labels are back, so the rest is plain xarray.
    clear = (result["x"] > 4 * result["std"]).mean(["trial", "electrode"]) > 0.5
    print("spikes found at", result["time"][clear].values, "ms")
    print("spikes truly at", np.array(SPIKES) * 2, "ms")
    print(f"noise: {result['noise_variance'].mean() ** 0.5:.3f}; the true level is 0.1")
    for dose, group in result["x"].sel(time=clear).groupby("dose"):
        print(f"dose {dose}: mean amplitude {group.mean():.2f}")

    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots()
    one = result.isel(trial=0).sel(electrode=1)
    voltage.isel(trial=0).sel(electrode=1).plot(ax=axes, color="grey", label="recorded")
    axes.errorbar(one["time"], one["x"], 1.645 * one["std"], fmt=".", label="spikes, 90% interval")
    axes.set_xlabel("time, ms")
    axes.legend()
    figure.savefig(arguments.out / "xarray_analysis.png")


if __name__ == "__main__":
    main()

"""Fill the gaps in weather stations' readings.

Six stations measure air pressure and see the same fronts. A tenth of the readings are missing.
One station is down while a front passes. The others show when it did, and the station's own
readings on either side show how large the step was there.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist import operators as ops  # importing mmvdist also gives xarray its `.mmv`


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 days, not 8")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    days = 4 if arguments.quick else 8
    coords = {"station": list("ABCDEF"), "hour": np.arange(24 * days)}
    daily = 1013 + rng.normal(size=(6, days))  # a front passes each midnight
    truth = xr.DataArray(np.repeat(daily, 24, axis=1), coords)
    readings = truth + 0.3 * rng.normal(size=truth.shape)
    readings = readings.where(rng.random(truth.shape) > 0.1)
    readings.loc["A", 38:58] = np.nan

    steps = ops.Difference(readings.sizes["hour"])
    result = readings.mmv.solve(transform=steps, vector_dim="station", skipna=True, std=True)

    filled = {"interpolation": readings.interpolate_na("hour"), "mmvdist": result["x"]}
    for name, values in filled.items():
        miss = abs(values - truth).where(readings.isnull()).mean()
        print(f"{name}: off by {miss:.3f} hPa in the gaps, on average")
    print(f"noise: {result.attrs['noise_variance'] ** 0.5:.2f} hPa; the true level is 0.3")

    one = result.sel(station="A")
    reach = 1.645 * one["std"]
    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(one["hour"], readings.sel(station="A"), ".", color="grey", label="readings")
    axes.fill_between(
        one["hour"], one["x"] - reach, one["x"] + reach, alpha=0.5, label="90% interval"
    )
    axes.plot(one["hour"], truth.sel(station="A"), "k", linewidth=1, label="truth")
    axes.set(xlabel="hour", ylabel="hPa at station A")
    axes.legend()
    figure.savefig(arguments.out / "station_gaps.png")


if __name__ == "__main__":
    main()

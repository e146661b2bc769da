"""Find trends and their turning points in sea temperature.

This reads monthly maps from a netCDF file, lazily and with NaN on land, and takes out the seasons.
It fits each cell with straight lines that bend at a few dates, which the cells of one longitude
share. The trends and the probability of a bend in each month go to a zarr store, with their dates,
places and units. The maps are drawn from that store. A real ocean also turns smoothly, and where
straight lines suit it badly, `reliable` is false and a warning says so.

`--file` needs `surface_temperature` on `time`, `latitude` and `longitude`, as `ostia_monthly.nc`
of the package iris-sample-data has. A netCDF-4 file needs h5netcdf or netCDF4. Where the file is
missing, the script makes a small one, with two oceans whose trends turn at known dates.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist import operators as ops  # importing mmvdist also gives xarray its `.mmv`


def make_file(path):
    """The western ocean warms until March 2004, and the eastern one cools until September 2006."""
    time = xr.date_range("2001-01-01", periods=108, freq="MS")
    grid = xr.Dataset(coords={"latitude": np.arange(-5, 6, 2), "longitude": np.arange(0, 80, 10)})
    latitude, longitude = grid["latitude"], grid["longitude"]
    month = xr.DataArray(np.arange(len(time)), {"time": time})
    west = np.interp(month, [0, time.get_loc("2004-03-01"), 107], [-1, 1, -1])
    east = np.interp(month, [0, time.get_loc("2006-09-01"), 107], [1, -1, 1])
    trend = xr.where(longitude < 30, month.copy(data=west), month.copy(data=east))
    kelvin = 300 + trend * np.cos(latitude / 6) + np.sin(2 * np.pi * month / 12)
    kelvin += 0.1 * np.random.default_rng(0).normal(size=kelvin.shape)
    is_land = (longitude == 30) | ((longitude == 40) & (latitude > 0))
    kelvin = kelvin.where(~is_land).assign_attrs(units="K")
    kelvin.rename("surface_temperature").to_netcdf(path, engine="scipy")


def find_trends(path, store, quick):
    with xr.open_dataset(path, chunks={}) as file:  # nothing is read yet
        kelvin = file["surface_temperature"].reset_coords(drop=True)
        step = int(np.ceil(kelvin.sizes["longitude"] / 24)) if quick else 1
        by_month = kelvin.isel(longitude=slice(None, None, step)).groupby("time.month")
        anomaly = (by_month - by_month.mean()).drop_vars("month").assign_attrs(units=kelvin.units)
        # Each longitude is a problem of its own. Add client= to spread them over a cluster.
        anomaly.mmv.solve(
            transform=ops.Difference(anomaly.sizes["time"], order=2),  # zero except at a bend
            vector_dim="latitude",
            data_dims="time",
            skipna=True,  # land comes back as NaN
            store=store,
            overwrite=True,
        )


def report(result, bends):
    is_sea = result["x"].notnull().any("time")
    has_sea = is_sea.any("latitude")
    print(f"cells: {is_sea.sum():d} at sea and {(~is_sea).sum():d} on land")
    print(f"reliable: {(result['reliable'] & has_sea).sum():d} of {has_sea.sum():d} longitudes")
    print(f"noise: {result['noise_variance'].median() ** 0.5:.2f} {result['x'].units}")
    counts = bends.sum("longitude").to_series()
    for date, count in counts[counts > 0].nlargest(4).items():
        print(f"longitudes with a bend in {date:%B %Y}: {count}")


def draw(result, bends):
    trend = result["x"].assign_attrs(long_name="trend")
    overall = trend.mean(["latitude", "longitude"]).to_series()
    figure = Figure((11, 9), layout="constrained")
    *maps, history = figure.subplots(3, sharex=True, height_ratios=[1, 1, 3])
    dates = {"coldest": overall.idxmin(), "warmest": overall.idxmax()}
    for axes, (name, date) in zip(maps, dates.items(), strict=True):
        trend.sel(time=date).plot(ax=axes, x="longitude", center=0)
        axes.set(title=f"The trend in {date:%B %Y}, its {name} month", xlabel="", ylabel="latitude")
    trend.mean("latitude", keep_attrs=True).plot(ax=history, x="longitude", center=0)
    for is_reliable, colour in ((True, "black"), (False, "0.5")):
        marked = (bends & (result["reliable"] == is_reliable)).to_series()
        places = marked[marked].index.to_frame()
        history.plot(places["longitude"], places["time"], ".", color=colour, markersize=4)
    history.set_title("Its mean over latitude, and its bends: grey where the fit is not reliable")
    for axes in (*maps, history):
        axes.set_facecolor("darkkhaki")  # shows through on land
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at most 24 longitudes")
    parser.add_argument(
        "--file",
        type=Path,
        default=Path(os.getenv("MMVDIST_TEST_DATA", ""), "data", "sea_temperature.nc"),
        help="the netCDF file (default: $MMVDIST_TEST_DATA/data/sea_temperature.nc)",
    )
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the store and figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    path, store = arguments.file, arguments.out / "sea_temperature.zarr"
    with tempfile.TemporaryDirectory() as folder:
        if not path.exists():
            print(f"{path.name} is missing, so these are simulated temperatures")
            path = Path(folder, "simulated.nc")
            make_file(path)
        find_trends(path, store, arguments.quick)

    # The store opens with xarray alone. Each second difference has the date of its middle month.
    result = xr.open_zarr(store, consolidated=False).load()
    probability = result["row_probability"].swap_dims(coefficient="coefficient_time")
    bends = probability.rename(coefficient_time="time") > 0.5
    report(result, bends)
    draw(result, bends).savefig(arguments.out / "sea_temperature.png")


if __name__ == "__main__":
    main()

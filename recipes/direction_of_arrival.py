"""Find the directions of plane waves.

A line of sensors takes snapshots of three waves, two of which are closer than the beam is wide.
The solver is not told how many there are, or how strong the noise is. The steering matrix is a
DataArray, so its angles label the result.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv

DIRECTIONS = [-20, 10, 15]  # in degrees


def complex_normal(rng, snapshots, dim, size):
    """(time, dim), with a variance of 1 in the real part and in the imaginary part."""
    parts = rng.normal(size=(snapshots, size, 2))
    return xr.DataArray(parts[..., 0] + 1j * parts[..., 1], dims=("time", dim))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="50 snapshots, not 200")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    # Sixteen sensors, half a wavelength apart.
    grid = xr.Dataset(coords={"sensor": np.arange(16), "angle": np.arange(-90, 90)})
    steering = np.exp(1j * np.pi * grid["sensor"] * np.sin(np.deg2rad(grid["angle"])))
    rng = np.random.default_rng(0)
    snapshots = 50 if arguments.quick else 200
    waves = complex_normal(rng, snapshots, "angle", len(DIRECTIONS))
    noise = complex_normal(rng, snapshots, "sensor", 16)
    y = xr.dot(steering.sel(angle=DIRECTIONS), waves) + noise

    result = mmv.solve(mmv.Problem(y, steering, vector_dim="time"))

    power = result["theta"]
    print("found at", power["angle"][power > 0.01 * power.max()].values, "degrees")
    print("truly at", np.array(DIRECTIONS), "degrees")
    print(f"noise variance: {result.attrs['noise_variance']:.2f}; the true one is 1")

    # The classical beamformer, halved because θ is the variance of one real component.
    beam = (abs(xr.dot(steering.conj(), y) / 16) ** 2).mean("time") / 2
    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    beam.plot(ax=axes, color="grey", label="beamformer")
    power.plot(ax=axes, label="mmvdist's θ")
    axes.set(xlabel="angle, degrees", ylabel="power")
    axes.legend()
    figure.savefig(arguments.out / "direction_of_arrival.png")


if __name__ == "__main__":
    main()

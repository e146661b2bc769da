"""Locate dipoles at any depth.

Three sources among thousands are active, and 60 sensors on a hemisphere record them. Deep sources
give weak signals, so a minimum-norm estimate draws them towards the surface. The evidence does not
depend on the norm of a column, and needs no weighting for depth.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv

ACTIVE = [10, 500, 1000]


def on_hemisphere(rng, count):
    points = rng.normal(size=(count, 3))
    points[:, 2] = abs(points[:, 2])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def lead_field(rng, count):
    """(sensor, source), for dipoles that point anywhere, in an endless medium."""
    places = on_hemisphere(rng, count) * rng.uniform(0.4, 0.85, (count, 1))
    sensors = on_hemisphere(rng, 60)
    moments = rng.normal(size=(count, 3))
    offsets = sensors[:, None] - places
    field = np.einsum("snd,nd->sn", offsets, moments) / np.linalg.norm(offsets, axis=2) ** 3
    coords = {"source": np.arange(count), "radius": ("source", np.linalg.norm(places, axis=1))}
    return xr.DataArray(field, coords, ("sensor", "source"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,500 places, not 5,000")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    field = lead_field(rng, 1500 if arguments.quick else 5000)
    # Each source gives one burst, at its own time and frequency.
    time = np.arange(100)
    envelopes = np.exp(-(((time[:, None] - [30, 50, 65]) / 12) ** 2))
    waves = np.sin(time[:, None] / [2, 3, 4])
    truth = xr.DataArray(envelopes * waves, {"time": time, "source": ACTIVE})
    clean = xr.dot(truth, field)
    y = clean + 0.2 * clean.std().item() * rng.normal(size=clean.shape)

    result = mmv.solve(mmv.Problem(y, field, vector_dim="time"), std=True)

    found = result.isel(source=(result["theta"] > 0.01 * result["theta"].max()).values)
    least_norm = np.linalg.lstsq(field.values, y.values.T, rcond=0.05)[0]
    strongest = np.argsort(np.linalg.norm(least_norm, axis=1))[-3:]
    answers = {"true": ACTIVE, "mmvdist": found["source"].values, "minimum norm": strongest}
    for name, sources in answers.items():
        sources = np.sort(sources)
        print(f"{name:14}sources {sources} at radii {field['radius'].values[sources].round(2)}")

    figure = Figure((8, 6), layout="constrained")
    for axes, source in zip(figure.subplots(3, sharex=True), ACTIVE, strict=True):
        x = result["x"].sel(source=source)
        reach = 1.645 * result["std"].sel(source=source)
        axes.fill_between(time, x - reach, x + reach, alpha=0.4, label="90% interval")
        axes.plot(time, truth.sel(source=source), "k", label="truth")
        axes.set_ylabel(f"source {source}")
    axes.set_xlabel("time")
    axes.legend()
    figure.savefig(arguments.out / "source_localisation.png")


if __name__ == "__main__":
    main()

"""Phase-encode lines chosen by information gain, against the usual patterns.

Seeger and Nickisch (2011), section 7.4. Each pattern is scored by the distance of its
reconstruction from that of the full scan.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", help="a fully sampled slice (default: a simulated one)")
    parser.add_argument("--quick", action="store_true", help="32 pixels across, not 128")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.scan:
        scan = mmv.open_scan(arguments.scan)
    else:
        scan = mmv.mri.example_scan(32 if arguments.quick else 128, 1, acceleration=1)[["kspace"]]
    axis = "ky" if scan.attrs.get("readout") == "kx" else "kx"
    size = scan.sizes[axis]
    start, draws = max(size // 8, 8), 1 if arguments.quick else 10
    counts = [size // 2] if arguments.quick else [size // 4, 3 * size // 8, size // 2]

    design = mmv.mri.design(scan, counts[-1], start=start)
    mmv.plot.draw(design).savefig(arguments.out / "design_order.png")
    patterns = {
        "designed": lambda n: [np.isin(np.arange(size), design["lines"][:n])],
        "low-pass": lambda n: [mmv.mri.low_pass(size, n)],
        "equispaced": lambda n: [mmv.mri.equispaced(size, n, start=start)],
        "variable density": lambda n: [
            mmv.mri.variable_density(size, n, start=start, seed=seed) for seed in range(draws)
        ],
    }
    full = mmv.mri.reconstruct(scan)["image"].values

    def error(mask):
        measured = scan.assign(kspace=scan["kspace"] * xr.DataArray(mask, dims=axis))
        image = mmv.mri.reconstruct(measured.drop_vars("mask", errors="ignore"))["image"].values
        return np.linalg.norm(image - full) / np.linalg.norm(full)

    figure = Figure((6, 4.5), layout="constrained")
    axes = figure.subplots()
    print(f"{'lines':18}", *(f"{count:6}" for count in counts))
    for name, masks in patterns.items():
        errors = [np.mean([error(mask) for mask in masks(count)]) for count in counts]
        print(f"{name:18}", *(f"{value:.4f}" for value in errors))
        axes.plot(counts, errors, "o-", label=name)
    axes.set(xlabel=f"lines of {size}", ylabel="relative error", xticks=counts, ylim=(0, None))
    axes.legend()
    figure.savefig(arguments.out / "design_lines.png")


if __name__ == "__main__":
    main()

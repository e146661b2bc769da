"""Choose which lines of k-space to measure.

Phase-encode lines chosen by information gain are compared with the usual patterns, as in Seeger and
Nickisch (2011), section 7.4. Each pattern is scored by the relative distance of its reconstruction
from that of the full scan. At the 32 pixels of `--quick`, the design is not the best of them.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mmvdist as mmv


def patterns(design, size, count, start, draws):
    """The masks of each pattern of `count` lines: several if it is random, and otherwise one."""
    return {
        "designed": [np.isin(np.arange(size), design["lines"][:count])],
        "low-pass": [mmv.mri.low_pass(size, count)],
        "equispaced": [mmv.mri.equispaced(size, count, start=start)],
        "variable density": [
            mmv.mri.variable_density(size, count, start=start, seed=seed) for seed in range(draws)
        ],
    }


def error(scan, mask, axis, full):
    """How far the image from the lines in `mask` is from the `full` one."""
    measured = scan.assign(kspace=scan["kspace"] * xr.DataArray(mask, dims=axis))
    # Without a mask of its own, a scan's zeros count as not measured.
    image = mmv.mri.reconstruct(measured.drop_vars("mask", errors="ignore"))["image"].values
    return np.linalg.norm(image - full) / np.linalg.norm(full)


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
    axis = "ky" if scan.attrs.get("readout") == "kx" else "kx"  # the phase-encode axis
    size = scan.sizes[axis]
    start = max(size // 8, 8)  # the central lines, which every pattern has
    counts, draws = [size // 4, 3 * size // 8, size // 2], 10
    if arguments.quick:
        counts, draws = counts[-1:], 1

    design = mmv.mri.design(scan, counts[-1], start=start)
    mmv.plot.draw(design).savefig(arguments.out / "design_order.png")

    full = mmv.mri.reconstruct(scan)["image"].values
    table = {}
    for count in counts:
        for name, masks in patterns(design, size, count, start, draws).items():
            mean = np.mean([error(scan, mask, axis, full) for mask in masks])
            table.setdefault(name, []).append(mean)

    figure = Figure((6, 4.5), layout="constrained")
    axes = figure.subplots()
    print(f"{'lines':18}", *(f"{count:6}" for count in counts))
    groups = np.arange(len(counts))
    for place, (name, errors) in enumerate(table.items()):
        print(f"{name:18}", *(f"{value:.4f}" for value in errors))
        bars = axes.bar(groups + 0.2 * place, errors, width=0.18, label=name)
        axes.bar_label(bars, fmt="%.3f", fontsize="x-small")
    axes.set_xticks(groups + 0.3, counts)
    axes.set(xlabel=f"lines of {size}", ylabel="relative error")
    axes.legend()
    figure.savefig(arguments.out / "design_lines.png")


if __name__ == "__main__":
    main()

"""Variational inference on a brain slice.

A third of the slice's lines are measured. As in Seeger and Nickisch (2011), sections 7.1 to 7.3,
this compares bounds of type A and B, Laplace potentials with Student's t, and estimated variances
with exact ones. Errors are relative to the true image.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

NOISE_VARIANCE = 0.004**2
TAUS = np.array([17.5, 10.0])  # the paper's for wavelets and differences, over the noise level
LAPLACE = [mmv.Laplace(tau) for tau in TAUS]


class Slice:
    """A simulated scan by one coil, with a prior on its wavelets and its differences."""

    def __init__(self, size):
        scan = mmv.mri.example_scan(size, coils=1, acceleration=1)
        lines = mmv.mri.variable_density(size, size // 3, start=size // 8)
        forward = ops.Fourier(np.broadcast_to(lines, (size, size)))
        self.truth = scan["truth"].values
        self.zero_filled = forward.H @ scan["kspace"].values[0]
        self.transform = ops.Stack(
            [ops.Wavelet((size, size), levels=2), ops.Difference((size, size))]
        )
        self.problem = mmv.Problem(scan["kspace"].values, forward, self.transform, NOISE_VARIANCE)

    def error(self, x):
        return np.linalg.norm(abs(x) - self.truth) / np.linalg.norm(self.truth)

    def solve(self, name, potentials=LAPLACE, **options):
        tolerance = None if options.get("variances") == "lanczos" else 1e-2
        method = mmv.Variational(potentials, **options)
        result = mmv.solve(self.problem, method, tolerance=tolerance)
        error, loops = self.error(result["x"][0]), result["refit"].sum()
        print(f"{name:20}error {error:.4f} after {loops:.0f} outer loops")
        return result

    def variances(self, result):
        """Those of the coefficients s, from θ = sqrt(variance + |s|²) / τ."""
        taus = np.repeat(TAUS, [np.prod(part.out_shape) for part in self.transform.parts])
        energy = abs(self.transform @ result["x"].values[0]) ** 2
        return (taus * result["theta"].values) ** 2 - energy


def compare_bounds(scan, axes):
    """Section 7.1. Returns the result of type A."""
    results = {kind: scan.solve(f"Laplace, type {kind}", bounding=kind) for kind in "AB"}
    for kind, result in results.items():
        criterion = result["objective"].values[result["refit"].values == 1]
        loops = np.arange(1, len(criterion) + 1)
        # The first value is far above the rest, and would hide them.
        axes.plot(loops[1:], criterion[1:], ".-", label=f"type {kind}")
    axes.set(title="7.1: two bounds", xlabel="outer loop", ylabel="criterion")
    axes.legend()
    return results["A"]


def compare_potentials(scan, laplace, degrees_of_freedom):
    """Section 7.2. Returns a figure of the images."""
    images = {"truth": scan.truth, "zero-filled": scan.zero_filled, "Laplace": laplace["x"][0]}
    for nu in degrees_of_freedom:
        # ν / τ = 2 (ν − 2) / τ_Laplace² gives both densities the same variance.
        potentials = [mmv.StudentT(nu, nu * tau**2 / (2 * (nu - 2))) for tau in TAUS]
        name = f"Student, ν = {nu}"
        images[name] = scan.solve(name, potentials)["x"][0]
    figure = Figure((2.7 * len(images), 3.2), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(abs(x), cmap="gray", vmin=0, vmax=1)
        axes.set_title(name if name == "truth" else f"{name}\nerror {scan.error(x):.3f}")
        axes.set_axis_off()
    return figure


def compare_variances(scan, exact_result, estimators, panels):
    """Section 7.3."""
    exact = scan.variances(exact_result)
    for axes, (kind, rank) in zip(panels, estimators, strict=True):
        name = f"{kind}, rank {rank}"
        ratio = scan.variances(scan.solve(name, variances=kind, rank=rank)) / exact
        print(f"{'':20}median variance over the exact one: {np.median(ratio):.2f}")
        axes.semilogx(exact, ratio, ".", markersize=2)
        axes.axhline(1, color="k", linewidth=0.8)
        axes.set(title=f"7.3: {name}", xlabel="exact variance", ylabel="estimate / exact")
        axes.set_ylim(0, 2)
        axes.tick_params(which="minor", labelbottom=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 pixels across, and fewer cases")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.quick:
        size, degrees_of_freedom, estimators = 20, [2.01], [("lanczos", 100)]
    else:
        size, degrees_of_freedom = 64, [2.1, 2.01, 2.001]
        estimators = [("lanczos", 100), ("lanczos", 600), ("probes", 8)]

    scan = Slice(size)
    print(f"{'zero-filled':20}error {scan.error(scan.zero_filled):.4f}")
    figure = Figure((4 * (1 + len(estimators)), 3.6), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(estimators))
    laplace = compare_bounds(scan, first)
    images = compare_potentials(scan, laplace, degrees_of_freedom)
    images.savefig(arguments.out / "variational_images.png")

    # A small slice has exact variances by default. A large one would take too long.
    if size > 32:
        scan = Slice(32)
        laplace = scan.solve("exact, 32 pixels", variances="exact")
    compare_variances(scan, laplace, estimators, others)
    figure.savefig(arguments.out / "variational_mri.png")


if __name__ == "__main__":
    main()

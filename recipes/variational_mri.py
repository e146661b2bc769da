"""Variational inference on a brain slice with a third of its lines measured.

Seeger and Nickisch (2011), sections 7.1 to 7.3: bounds of type A and B, Laplace against Student's
t, and how far Lanczos steps and probes are from exact variances.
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
    def __init__(self, size):
        scan = mmv.mri.example_scan(size, coils=1, acceleration=1)
        lines = mmv.mri.variable_density(size, size // 3, start=size // 8)
        self.truth = scan["truth"].values
        self.transform = ops.Stack(
            [ops.Wavelet((size, size), levels=2), ops.Difference((size, size))]
        )
        forward = ops.Fourier(np.broadcast_to(lines, (size, size)))
        self.problem = mmv.Problem(scan["kspace"].values, forward, self.transform, NOISE_VARIANCE)

    def solve(self, name, potentials=LAPLACE, **options):
        tolerance = None if options.get("variances") == "lanczos" else 1e-2
        result = mmv.solve(
            self.problem, mmv.Variational(potentials, **options), tolerance=tolerance
        )
        error = np.linalg.norm(abs(result["x"][0]) - self.truth) / np.linalg.norm(self.truth)
        print(f"{name:20}error {error:.4f} after {result['refit'].sum():.0f} outer loops")
        return result, f"{name}: error {error:.3f}"


def bounding_types(image, axes):
    for bounding in "AB":
        result, label = image.solve(f"type {bounding}", bounding=bounding)
        criterion = result["objective"].values[result["refit"].values == 1]
        axes.plot(np.arange(2, len(criterion) + 1), criterion[1:], ".-", label=label)
    axes.set(title="7.1: the criterion", xlabel="outer loop")
    axes.legend()


def students_t(image, panels):
    # ν / τ = 2 (ν − 2) / τ_Laplace² gives both densities the same variance.
    models = {
        f"ν = {nu}": [mmv.StudentT(nu, nu * tau**2 / (2 * (nu - 2))) for tau in TAUS]
        for nu in (2.1, 2.01, 2.001)
    }
    for axes, (name, potentials) in zip(
        panels, ({"Laplace": LAPLACE} | models).items(), strict=True
    ):
        result, label = image.solve(name, potentials)
        axes.imshow(abs(result["x"][0]), cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"7.2: {label}")
        axes.set_axis_off()


def estimated_variances(image, estimators, panels):
    taus = np.repeat(TAUS, [np.prod(part.out_shape) for part in image.transform.parts])

    def variances(name, **options):
        """From γ = sqrt(variance + |s|²) / τ."""
        result, label = image.solve(name, **options)
        energy = abs(image.transform @ result["x"].values[0]) ** 2
        return (taus * result["theta"].values) ** 2 - energy, label

    exact, _ = variances("exact", variances="exact")
    for unused in panels[len(estimators) :]:
        unused.remove()
    for axes, (kind, rank) in zip(panels, estimators, strict=False):
        estimate, label = variances(f"{kind}, {rank}", variances=kind, rank=rank)
        axes.semilogx(exact, estimate / exact, ".", markersize=2)
        axes.set(title=f"7.3: {label}", xlabel="exact variance", ylabel="ratio", ylim=(0, 2))
        axes.tick_params(which="minor", labelbottom=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="16 pixels across")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    large, small = (Slice(16), Slice(16)) if arguments.quick else (Slice(64), Slice(32))
    estimators = [("lanczos", 100), ("lanczos", 600), ("probes", 8)]
    figure = Figure((15, 7.5), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    bounding_types(large, bottom[0])
    students_t(large, top)
    estimated_variances(small, estimators[: 1 if arguments.quick else None], bottom[1:])
    figure.savefig(arguments.out / "variational_mri.png")


if __name__ == "__main__":
    main()

"""Recover an image when some measurements are false.

Five of ten sets of Fourier data show something else, as in Gelb and Scarnati (2018), section 5.3.
The paper gives pictures and no errors, and does not say how its false images differ: here each of
the first five has a disc of its own added. A vector's suspicion is near 1 if it is honest.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

VECTORS, FALSE = 10, 5
NOISE_VARIANCE = 0.25  # of one real component


def examples(u, v):
    """Each image, and the order of its transform."""
    radius = np.hypot(u, v)
    flat = np.select([np.maximum(abs(u), abs(v)) <= 0.25, radius <= 0.75], [15.0, 20.0], 10.0)
    smooth = 10 * np.cos(np.where(radius <= 0.5, 3, 1) * np.pi / 2 * radius)
    return [("Example 3", flat, 1), ("Example 4", smooth, 2)]


def simulate(truth, order, u, v):
    rng = np.random.default_rng(0)
    images = np.tile(truth, (VECTORS, 1, 1))
    for image in images[:FALSE]:
        centre = rng.uniform(-0.7, 0.7, 2)
        image += rng.choice([-8, 8]) * (np.hypot(u - centre[0], v - centre[1]) < 0.2)
    forward = ops.Fourier(np.ones(truth.shape))
    kspace = np.array([forward @ image for image in images])
    noise = np.sqrt(NOISE_VARIANCE) * rng.normal(size=(*images.shape, 2))
    y = (kspace + noise[..., 0] + 1j * noise[..., 1]).astype(np.complex64)
    transform = ops.PolynomialAnnihilation(truth.shape, order)
    return mmv.Problem(y, forward, transform, NOISE_VARIANCE, real=True), transform


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one image of 36 × 36")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    grid = np.linspace(-1, 1, 36 if arguments.quick else 64, endpoint=False)
    u, v = np.meshgrid(grid, grid)
    cases = examples(u, v)
    if arguments.quick:
        cases = cases[:1]
    figure = Figure((14, 3.3 * len(cases)), layout="constrained")
    panels = figure.subplots(len(cases), 5, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for (name, truth, order), row in zip(cases, panels, strict=True):
        problem, transform = simulate(truth, order, u, v)
        first = mmv.solve(problem, mmv.VBJS(p=1))
        second = mmv.solve(problem, mmv.VBJS(p=2))
        images = {
            "a false vector": first["x_separate"][0],
            "the best vector": first["x_separate"].isel(vector=first["chosen"]),
            "VBJS, p = 1": first["x"],
            "VBJS, p = 2": second["x"],
        }
        print(f"{name}: suspicion", first["suspicion"].values.round(1))
        for (title, image), axes in zip(images.items(), row[1:], strict=True):
            error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
            print(f"  {title:17}error {error:.4f}")
            axes.imshow(image, "gray", vmin=truth.min() - 2, vmax=truth.max() + 2)
            axes.set_title(f"{title}\nerror {error:.4f}")
        row[0].imshow(transform.split(first["weights"].values)[0], "gray")
        row[0].set(title="weights of vertical differences\n(black is 0)", ylabel=name)
    figure.savefig(arguments.out / "false_images.png")


if __name__ == "__main__":
    main()

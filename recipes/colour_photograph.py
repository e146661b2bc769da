"""Restore a colour photograph.

The photograph is noisy, and each colour has lost 70% of its pixels. The colours are the vectors.
`ImagePrior` learns how they vary together around each pixel, so what one colour kept fills the gaps
of the others.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import cbook, image
from matplotlib.figure import Figure
from scipy.interpolate import griddata

import mmvdist as mmv

NOISE = 0.02


def photograph(shrink):
    """(colour, row, column) between 0 and 1: a face of 256 × 256, made `shrink` times smaller."""
    pixels = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    face = np.moveaxis(pixels[100:356, 130:386], 2, 0) / np.float32(255)
    size = 256 // shrink
    return face.reshape(3, size, shrink, size, shrink).mean(axis=(2, 4))


def interpolate(colour):
    """One masked colour, filled in linearly, and at the border from the nearest pixel."""
    kept, everywhere = np.nonzero(~colour.mask), tuple(np.indices(colour.shape))
    linear = griddata(kept, colour.compressed(), everywhere, method="linear")
    nearest = griddata(kept, colour.compressed(), everywhere, method="nearest")
    return np.where(np.isnan(linear), nearest, linear)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="64 pixels across, not 256")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    truth = photograph(shrink=4 if arguments.quick else 1)
    noisy = truth + NOISE * rng.standard_normal(truth.shape, np.float32)
    y = np.ma.masked_where(rng.random(truth.shape) < 0.7, noisy)

    result = mmv.solve(mmv.Problem(y), mmv.ImagePrior())

    pictures = {
        "measured": y.filled(0),
        "interpolated": np.array([interpolate(colour) for colour in y]),
        "restored": result["x"].values,
        "truth": truth,
    }
    print(f"root mean square error, where the noise is {NOISE}")
    for name in ("interpolated", "restored"):
        print(f"  {name:14}{np.sqrt(np.mean((pictures[name] - truth) ** 2)):.3f}")
    figure = Figure((12, 3.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(np.moveaxis(values, 0, 2).clip(0, 1))
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(arguments.out / "colour_photograph.png")


if __name__ == "__main__":
    main()

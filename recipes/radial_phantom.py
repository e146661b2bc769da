"""Reconstruct a phantom from radial lines.

Four coils each measure 20 radial lines of the Shepp–Logan phantom, as in Glaubitz and Gelb (2024),
section 6.4. Their images are solved separately and jointly. This prints the relative error of the
coils' mean, and draws that mean.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

COILS, LINES, NOISE_VARIANCE = 4, 20, 1e-3
# The phantom with raised contrast: brightness, the two half-axes, the centre as x + iy, and
# the tilt in degrees.
ELLIPSES = [
    (1.0, 0.69, 0.92, 0, 0),
    (-0.8, 0.6624, 0.874, -0.0184j, 0),
    (-0.2, 0.11, 0.31, 0.22, -18),
    (-0.2, 0.16, 0.41, -0.22, 18),
    (0.1, 0.21, 0.25, 0.35j, 0),
    (0.1, 0.046, 0.046, 0.1j, 0),
    (0.1, 0.046, 0.046, -0.1j, 0),
    (0.1, 0.046, 0.023, -0.08 - 0.605j, 0),
    (0.1, 0.023, 0.023, -0.606j, 0),
    (0.1, 0.023, 0.046, 0.06 - 0.605j, 0),
]


def phantom(size):
    axis = np.linspace(-1, 1, size)
    points = axis - 1j * axis[:, None]  # x + iy, with y upwards
    image = np.zeros((size, size))
    for brightness, wide, tall, centre, degrees in ELLIPSES:
        place = (points - centre) * np.exp(-1j * np.radians(degrees))
        image += brightness * (np.hypot(place.real / wide, place.imag / tall) <= 1)
    return image.astype(np.float32)


def radial_mask(size, turn):
    """Grid points within one step of a line, with the lines turned by `turn` of their gap."""
    ky, kx = np.indices((size, size)) - size // 2
    angles = np.pi * (np.arange(LINES) + turn)[:, None, None] / LINES
    return (abs(ky * np.cos(angles) - kx * np.sin(angles)) <= 1).any(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="48 pixels across, not 256")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    size = 48 if arguments.quick else 256
    truth = phantom(size)
    forwards = [ops.Fourier(radial_mask(size, coil / COILS)) for coil in range(COILS)]
    y = np.array([forward @ truth for forward in forwards])
    noise = NOISE_VARIANCE**0.5 * np.random.default_rng(0).normal(size=(*y.shape, 2))
    y += noise[..., 0] + 1j * noise[..., 1]

    problem = mmv.Problem(y, forwards, ops.Difference(truth.shape), NOISE_VARIANCE, real=True)
    coils = {"least squares": [(f.H @ data).real for f, data in zip(forwards, y, strict=True)]}
    for sharing in ("separate", "joint"):
        ias = mmv.IAS(r=-1, beta=1, vartheta=1e-3, sharing=sharing)
        gsbl = mmv.GSBL(beta=1, vartheta=1e3, sharing=sharing)
        coils[f"IAS, {sharing}"] = mmv.solve(problem, ias)["x"]
        coils[f"GSBL, {sharing}"] = mmv.solve(problem, gsbl)["x"]

    images = {"truth": truth} | {name: np.mean(x, axis=0) for name, x in coils.items()}
    figure = Figure((10.5, 7.4), layout="constrained")
    by_column = figure.subplots(2, 3).T.flat
    for axes, (name, image) in zip(by_column, images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        axes.set_axis_off()
        if name == "truth":
            axes.set_title(name)
        else:
            error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
            print(f"{name:16}{error:.4f}")
            axes.set_title(f"{name}: error {error:.3f}")
    figure.savefig(arguments.out / "radial_phantom.png")


if __name__ == "__main__":
    main()

"""Register and sharpen shifted frames.

A hand-held camera takes eight small, noisy frames of one scene. Each is shifted by an amount that
nobody recorded, and so samples the scene at other points. `Parametric` makes those shifts unknowns
of the forward operator. `solve` finds them to a small part of a pixel, and with them one picture
that has twice the frames' resolution.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib import cbook, image
from matplotlib.figure import Figure

import mmvdist as mmv
from mmvdist import operators as ops

FRAMES, NOISE = 8, 0.02


def scene(size):
    pixels = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    face = pixels[40:424, 70:454].mean(-1) / 255
    return face.reshape(size, len(face) // size, size, -1).mean((1, 3))


def camera(size):
    """Gives the operator from the scene to all frames, for the shifts of all but the first."""
    frequencies = jnp.fft.fftfreq(size)

    def make(shifts):
        down, right = jnp.concatenate([jnp.zeros((1, 2)), shifts]).T[..., None, None]
        ramps = jnp.exp(-2j * jnp.pi * (down * frequencies[:, None] + right * frequencies))

        def frames(picture):
            shifted = jnp.fft.ifft2(ramps * jnp.fft.fft2(picture)).real
            return shifted.reshape(FRAMES, size // 2, 2, size // 2, 2).mean((2, 4))

        return ops.Function(frames, (size, size))

    return make


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="48 pixels across, not 128")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    size = 48 if arguments.quick else 128
    rng, truth, make = np.random.default_rng(0), scene(size), camera(size)
    shifts = rng.uniform(-2, 2, (FRAMES - 1, 2))
    frames = make(shifts) @ truth + NOISE * rng.normal(size=(FRAMES, size // 2, size // 2))

    unknown = ops.Parametric(make, guess=np.zeros_like(shifts), std=2.0)
    result = mmv.solve(mmv.Problem(frames[None], unknown), mmv.ImagePrior())
    given = mmv.solve(mmv.Problem(frames[None], make(shifts)), mmv.ImagePrior())

    gap = np.sqrt(np.mean((result["forward_parameters"].values - shifts) ** 2))
    std = result["forward_parameters_std"].values.mean()
    print(f"the shifts are off by {gap:.4f} pixels, and their standard deviation is {std:.4f}")
    pictures = {
        "one frame": np.kron(frames[0], np.ones((2, 2))),
        "mean of the frames": np.kron(frames.mean(0), np.ones((2, 2))),
        "shifts learned": result["x"].values[0],
        "shifts given": given["x"].values[0],
    }
    figure = Figure((13, 3.7), layout="constrained")
    for panel, (name, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        error = np.linalg.norm(picture - truth) / np.linalg.norm(truth)
        print(f"{name}: error {error:.4f}")
        panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}: error {error:.1%}")
        panel.set_axis_off()
    figure.savefig(arguments.out / "shifted_frames.png")


if __name__ == "__main__":
    main()

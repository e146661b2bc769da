"""The demo's picture: a series reconstructed image by image and jointly, with the errors."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mmvdist.plot import panels


def draw(truth: NDArray, separate: xr.Dataset, joint: xr.Dataset) -> Figure:
    """The middle echo is shown, and the errors in the titles are those of all echoes."""
    figure, axes = panels.grid(6, 3)
    shown, head = len(truth) // 2, truth > 0.1 * truth.max()
    white = panels.brightest(truth[shown])
    images = {
        "zero-filled": joint["zero_filled"],
        "separate": separate["image"],
        "joint": joint["image"],
    }
    gaps = {name: abs(image.values - truth) for name, image in images.items()}
    for panel, (name, image) in zip(axes[:3], images.items(), strict=True):
        error = np.linalg.norm(gaps[name][head]) / np.linalg.norm(truth[head])
        panels.magnitude(panel, image.values[shown], f"{name}: error {error:.1%}", white)
    below = {"joint: standard deviation": joint["image_std"].values}
    below |= {f"{name}: error": gaps[name] for name in ("separate", "joint")}
    largest = panels.brightest(gaps["separate"][shown])
    for panel, (title, values) in zip(axes[3:], below.items(), strict=True):
        panels.error_bar(panel, values[shown], title, top=largest)
    return figure

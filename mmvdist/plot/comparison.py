"""The demo's picture: one scan reconstructed in several ways, with their errors."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mmvdist.plot import panels


def draw(truth: np.ndarray, separate: xr.Dataset, joint: xr.Dataset, default: xr.Dataset) -> Figure:
    figure, axes = panels.grid(6, 3)
    head, white = truth > 0.1 * truth.max(), panels.brightest(truth)
    images = {
        "zero-filled": (axes[0], joint["zero_filled"]),
        "separate": (axes[1], separate["image"]),
        "joint": (axes[2], joint["image"]),
        "default": (axes[4], default["image"]),
    }
    for name, (panel, image) in images.items():
        error = np.linalg.norm((image.values - truth)[head]) / np.linalg.norm(truth[head])
        panels.magnitude(panel, image.values, f"{name}: error {error:.1%}", white)
    panels.variance(axes[3], joint["theta_image"].values, "θ, shared by the coils")
    panels.error_bar(axes[5], default["image_std"].values, "its standard deviation")
    return figure

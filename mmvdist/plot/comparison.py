"""The demo's picture: a series reconstructed apart and jointly, and a moved scan mended."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mmvdist.plot import motion, panels


def draw_series(
    axes: Sequence[Axes], truth: NDArray, separate: xr.Dataset, joint: xr.Dataset
) -> None:
    """The middle echo is shown, and the errors in the titles are those of all echoes."""
    shown = len(truth) // 2
    white = panels.brightest(truth[shown])
    images = {
        "zero-filled": joint["zero_filled"],
        "separate": separate["image"],
        "joint": joint["image"],
    }
    gaps = {name: abs(image.values - truth) for name, image in images.items()}
    for panel, (name, image) in zip(axes[:3], images.items(), strict=True):
        panels.magnitude(panel, image.values[shown], _title(name, image.values, truth), white)
    below = {"joint: standard deviation": joint["image_std"].values}
    below |= {f"{name}: error": gaps[name] for name in ("separate", "joint")}
    largest = panels.brightest(gaps["separate"][shown])
    for panel, (title, values) in zip(axes[3:], below.items(), strict=True):
        panels.error_bar(panel, values[shown], title, top=largest)


def draw_mending(
    axes: Sequence[Axes], truth: NDArray, spoiled: xr.Dataset, mended: xr.Dataset
) -> None:
    for panel, name, result in zip(axes, ("moved", "mended"), (spoiled, mended), strict=False):
        image = result["image"].values
        panels.magnitude(panel, image, _title(name, image, truth), panels.brightest(truth))
    motion.draw(axes[2:], mended)


def _title(name: str, image: NDArray, truth: NDArray) -> str:
    head = truth > 0.1 * truth.max()
    return (
        f"{name}: error {np.linalg.norm((image - truth)[head]) / np.linalg.norm(truth[head]):.1%}"
    )

"""Panels of what a scan was corrected for, shot by shot."""

from collections.abc import Mapping, Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

# The title of each panel, and the label of each variable in it.
PANELS = {
    "motion": {
        "motion_down": "down (pixels)",
        "motion_right": "right (pixels)",
        "motion_degrees": "turn (degrees)",
    },
    "phase": {"shot_phase": "radians"},
}


def titles(result: xr.Dataset) -> list[str]:
    """Those of the panels for which the `result` of one image has values."""
    firsts = {title: next(iter(labels)) for title, labels in PANELS.items()}
    return [
        title
        for title, name in firsts.items()
        if name in result and result[name].dims == ("shot",) and result[name].notnull().any()
    ]


def draw(axes: Sequence[Axes], result: xr.Dataset) -> None:
    for panel, title in zip(axes, titles(result), strict=False):
        _curves(panel, result, PANELS[title])
        panel.set(title=title, xlabel="shot")


def _curves(panel: Axes, result: xr.Dataset, labels: Mapping[str, str]) -> None:
    for name, label in labels.items():
        values = result[name].dropna("shot")
        panel.plot(values["shot"], values, marker="o", markersize=3, label=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(fontsize=8)

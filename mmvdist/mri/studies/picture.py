"""The picture of a study: the scores of all files, above the slices that came out worst."""

import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmvdist.mri.studies.scores import WorstSlice
from mmvdist.plot import panels

INCHES = 2.8  # the width of a slice
SCORES = {"nrmse": "NRMSE (lower is better)", "ssim": "SSIM (higher is better)"}
TITLE_WIDTH, TITLE_LINES = 30, 3


def draw(summary: xr.Dataset, worst: Sequence[WorstSlice]) -> Figure:
    columns = max(len(worst), 3)
    figure = Figure((INCHES * columns, 3.6 + 3.2 * INCHES), dpi=110, layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(3.2, 3.2 * INCHES))[:, 0]
    for axes, name in zip(above.subplots(1, 2), SCORES, strict=True):
        _scores(axes, summary[name], summary["reliable"])
    failed, files = (
        int((summary["status"] == "failed").any("acceleration").sum()),
        len(summary["file"]),
    )
    above.suptitle(
        f"{files} file{'s' * (files > 1)}" + (f", of which {failed} failed" * bool(failed))
    )
    above.axes[0].legend(frameon=False)
    below.suptitle("The worst slices, at most one of each reconstruction")
    for column, one in zip(below.subplots(3, len(worst), squeeze=False).T, worst, strict=True):
        white = panels.brightest(one.reference)
        lines = textwrap.wrap(panels.printable(one.place), TITLE_WIDTH)[-TITLE_LINES:]
        panels.magnitude(column[0], one.image, "\n".join([*lines, f"SSIM {one.ssim:.3f}"]), white)
        column[0].title.set_fontsize("medium")
        panels.magnitude(column[1], one.reference, "full scan", white)
        panels.difference(
            column[2], 100 * (one.image - one.reference) / white, "difference, %", 1.0
        )
    return figure


def _scores(axes: Axes, scores: xr.DataArray, reliable: xr.DataArray) -> None:
    """A dot for each file at each factor, in the order of their names, and the median."""
    files, factors = scores.shape
    places = np.arange(factors) + (np.arange(files)[:, None] - (files - 1) / 2) * 0.5 / files
    for is_sound, style in ((True, "C0o"), (False, "C3x")):
        if (chosen := (reliable.values == is_sound) & scores.notnull().values).any():
            label = "a file" if is_sound else "marked as not reliable"
            axes.plot(places[chosen], scores.values[chosen], style, markersize=4, label=label)
    medians = scores.to_pandas().median().to_numpy()
    axes.hlines(medians, np.arange(factors) - 0.35, np.arange(factors) + 0.35, "k", label="median")
    names = [
        f"{f:g}×\nmedian {m:.3f}"
        for f, m in zip(scores["acceleration"].values, medians, strict=True)
    ]
    axes.set_xticks(range(factors), names)
    axes.set(xlim=(-0.6, factors - 0.4), title=SCORES[str(scores.name)])

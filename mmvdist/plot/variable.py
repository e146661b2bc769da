"""The figure of one image in a result, or of one for each coil: its magnitude, and any phase."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from mmvdist.plot import panels
from mmvdist.plot.shown import Shown

MAX_COILS = 8  # how many a figure shows; `index` picks any other


def draw(result: xr.Dataset, name: str, index: Mapping[str, int]) -> Figure:
    if "coil" not in index:
        result = result.isel(coil=slice(MAX_COILS), missing_dims="ignore")
    shown = Shown.of(result, name, index, along="coil")
    values = shown.array.values
    images = (
        {shown.title: values}
        if values.ndim == 2
        else {f"coil {n}": v for n, v in enumerate(values)}
    )
    has_phase = values.dtype.kind == "c"
    figure, axes = shown.grid(2 * len(images) if has_phase else len(images), 4)
    free = iter(axes)
    for title, image in images.items():
        shown.panel(next(free), image, title)
        if has_phase:
            panels.phase(
                next(free), image, "its phase", panels.brightest(abs(values)), shown.aspect
            )
    shown.caption(figure, name)
    return figure

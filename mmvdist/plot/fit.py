"""The figure of a fit: its maps in a row, with their standard deviations below."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from mmvdist.io.layout import ECHO_SIZE, MAIN_VARIABLES, MISFIT
from mmvdist.plot import panels
from mmvdist.plot.shown import Shown

MAX_MAPS = 6


def draw(result: xr.Dataset, index: Mapping[str, int]) -> Figure:
    """A window applies to the first map alone, since each has its own units."""
    images = [str(name) for name, array in result.items() if "row" in array.dims]
    beside = {f"{name}_{suffix}" for name in images for suffix in ("std", "draws")}
    names = sorted(set(images) - beside - {ECHO_SIZE, MISFIT})
    names.sort(key=lambda name: (name not in MAIN_VARIABLES, "units" not in result[name].attrs))
    names = names[:MAX_MAPS]
    # All maps of a slice come from one task, which is to run once.
    first = Shown.of(result.drop_vars(list(beside), errors="ignore"), ECHO_SIZE, index)
    part = result.isel(first.place).compute()
    stds = [f"{name}_std" for name in names if f"{name}_std" in result]
    figure, axes = first.grid(len(names) + 1 + len(stds), len(names) + 1)
    for panel, name in zip(axes, [*names, MISFIT, *stds], strict=True):
        shown = Shown.of(part, name, {})
        if name in names:
            shown.panel(panel, shown.array.values, shown.title)
        else:
            values = shown.array.values
            panels.error_bar(panel, values, shown.title, shown.aspect, panels.limits(values)[1])
        if name != names[0]:
            panel.images[0].set_gid(None)
    first.caption(figure, f"model {result.attrs.get('model')}")
    return figure

"""One variable of a result as images: where to cut it, and how to show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.layout import ECHO_SIZE, MAIN_VARIABLES
from mmvdist.plot import panels
from mmvdist.plot.labels import place_in_words

AIR = 0.1  # a fit is hidden where the echoes have less than this share of bright tissue's size


@dataclass(frozen=True)
class Shown:
    result: xr.Dataset
    name: str
    place: dict[str, int]
    array: xr.DataArray  # at that place, in memory: (any further dimension, *image)

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        name: str | None,
        index: Mapping[str, int],
        along: str | None = None,
    ) -> Self:
        """The middle of each dimension that is not in `index`, but all that lie `along` one."""
        names = [str(key) for key, array in result.items() if {"row", "column"} <= set(array.dims)]
        name = name or next((main for main in MAIN_VARIABLES if main in names), None)
        if name is None or name not in names:
            choices = f"choose --variable from {', '.join(names)}" if names else "it has no images"
            raise InputError(f"the result has no image called {name or 'image'}: {choices}")
        array = result[name]
        free = [str(dim) for dim in array.dims if dim not in index and dim != along]
        panels.check_left(free, 2, index)
        place = {dim: 0 if dim == "map_set" else array.sizes[dim] // 2 for dim in free[:-2]}
        place |= {dim: at for dim, at in index.items() if dim in array.dims}
        array = array.isel(place).transpose(..., *free[-2:]).compute()
        if ECHO_SIZE in result and name != ECHO_SIZE:
            size = result[ECHO_SIZE].isel(place, missing_dims="ignore").compute()
            array = array.where(size > AIR * panels.brightest(size.values))
        return cls(result, name, place, array)

    @property
    def aspect(self) -> float:
        return panels.pixel_aspect(self.result.attrs, self.array.dims[-2:])

    @property
    def title(self) -> str:
        units = self.array.attrs.get("units", "1")
        return panels.printable(self.name if units == "1" else f"{self.name} ({units})")

    @property
    def is_map(self) -> bool:
        """Whether it needs a colour bar: an image's values mean nothing, and are not negative."""
        is_real = self.array.dtype.kind != "c"
        return is_real and (ECHO_SIZE in self.result or bool((self.array < 0).any()))

    def grid(self, count: int, columns: int) -> tuple[Figure, list[Axes]]:
        rows, width = self.array.shape[-2:]
        return panels.grid(count, columns, self.aspect * rows / width)

    def panel(self, axes: Axes, values: NDArray, title: str) -> None:
        """Show `values` in the window that suits the whole array."""
        if self.is_map:
            limits = panels.limits(self.array.values)
            panels.quantity(axes, values, title, limits, self.aspect)
        else:
            white = panels.brightest(abs(self.array.values))
            panels.magnitude(axes, np.abs(values), title, white, self.aspect)

    def caption(self, figure: Figure, *phrases: str) -> None:
        source, grain = map(self.result.attrs.get, ("source", "added_grain"))
        where = place_in_words(self.result, self.place)
        panels.caption(figure, [source, *phrases, where, grain])
        panels.doubt_below(figure, self.result, self.place)

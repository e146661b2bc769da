"""A result's labels in a figure: numbers and dates as such, and all others as plain text."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from mmvdist.plot.panels import MAX_VECTORS, printable
from mmvdist.problem.batch import VECTOR_DIMS

TICK_CHARACTERS = 70  # that fit side by side below a panel


def plain(text: object) -> str:
    """`text` in the form that Matplotlib draws as it is, and does not read as TeX."""
    return printable(str(text)).replace("$", r"\$")


def with_units(name: object, array: xr.DataArray) -> str:
    units = array.attrs.get("units")
    return plain(f"{name} ({units})" if units else name)


def _words(label: Any) -> str:
    """One label, short enough for a tick or a legend."""
    if isinstance(label, tuple):
        return ", ".join(map(_words, label))
    if isinstance(label, float | np.floating):
        return f"{label:g}"
    is_date = hasattr(label, "strftime")
    return str(label).removesuffix(" 00:00:00") if is_date else str(label)


@dataclass(frozen=True)
class Abscissa:
    """The horizontal axis of curves along a coordinate."""

    title: str
    places: NDArray
    texts: Sequence[str] = ()  # if the labels are neither numbers nor dates; `places` count them
    zone: Any = None  # the time zone of dates, whose `places` are in UTC

    @classmethod
    def of(cls, coord: xr.DataArray) -> Self:
        title, labels = with_units(coord.name, coord), coord.to_index()
        if isinstance(labels, pd.PeriodIndex):
            labels = labels.to_timestamp()
        if isinstance(labels, pd.DatetimeIndex):
            in_utc = labels if labels.tz is None else labels.tz_convert(None)
            return cls(title, in_utc.to_numpy(), zone=labels.tz)
        if labels.dtype.kind in "iuf":
            return cls(title, np.asarray(labels))
        return cls(title, np.arange(len(labels)), list(map(_words, labels)))

    def label(self, axes: Axes) -> None:
        axes.set_xlabel(self.title)
        if self.places.dtype.kind == "M":
            locator = AutoDateLocator(self.zone, minticks=3)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, self.zone))
        elif self.texts:
            fitting = TICK_CHARACTERS // (max(map(len, self.texts)) + 2)
            axes.xaxis.set_major_locator(MaxNLocator(max(fitting, 1), integer=True))
            axes.xaxis.set_major_formatter(FuncFormatter(self._text_at))

    def _text_at(self, place: float, _tick: int | None) -> str:
        is_label = place == int(place) and 0 <= place < len(self.texts)
        return plain(self.texts[int(place)]) if is_label else ""


def vector_dims(dims: Sequence[Hashable], attrs: Mapping[Any, Any]) -> list[Hashable]:
    """Those `dims` of one problem's x that count its vectors. There may be several, or none."""
    if VECTOR_DIMS in attrs:
        return [dim for dim in dims if dim in np.atleast_1d(attrs[VECTOR_DIMS]).tolist()]
    return [dims[0]] if len(dims) > 1 and dims[0] not in ("depth", "row") else []


@dataclass(frozen=True)
class ShownVectors:
    """The first few vectors of a problem that have data."""

    dims: Sequence[Hashable]
    numbers: NDArray  # in C order along `dims`
    names: Sequence[str]

    @classmethod
    def of(cls, x: xr.DataArray, vector_dims: Sequence[Hashable]) -> Self:
        dims = [dim for dim in x.dims if dim in vector_dims]
        has_data = x.notnull().any([dim for dim in x.dims if dim not in dims]).values
        numbers = np.flatnonzero(has_data if has_data.any() else ~has_data)[:MAX_VECTORS]
        names = [
            ", ".join(
                f"{dim} {_words(x[dim].to_index()[at])}"
                for dim, at in zip(dims, np.unravel_index(number, has_data.shape), strict=True)
            )
            for number in numbers
        ]
        return cls(dims, numbers, names)

    def values(self, array: xr.DataArray) -> NDArray:
        """Their part of `array`, with one axis in front that counts them."""
        values = array.transpose(*self.dims, ...).values
        return values.reshape(-1, *values.shape[len(self.dims) :])[self.numbers]

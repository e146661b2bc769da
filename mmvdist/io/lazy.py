"""Arrays that stay in their file until they are indexed, and pickle as little more than a path."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

Box = tuple[Any, ...]  # of slices; NumPy's type hints reject them unpacked beside an ellipsis


class Readable(Protocol):
    """What a reader offers. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, box: Box, /) -> NDArray:
        """The part in `box`: for each axis a slice, not empty, with a start, a stop and no step."""


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def first_part(source: Readable) -> NDArray:
    """All of `source`, or as much as 2²⁴ numbers hold. Axes of up to three stay whole."""
    shape = list(source.shape)
    while math.prod(shape) > 1 << 24 and max(shape) > 3:
        shape[next(axis for axis, size in enumerate(shape) if size > 3)] //= 2
    return source[whole(shape)]


def lazy(dims: Sequence[Hashable], source: Readable) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Backend(source)))


class _Backend(BackendArray):
    def __init__(self, source: Readable) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray:
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        if any(isinstance(pick, range) and not pick for pick in picks):
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        box = [slice(p, p + 1) if isinstance(p, int) else slice(p[0], p[-1] + 1) for p in picks]
        rest = [0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks]
        return self.source[tuple(box)][(*rest, ...)]


@dataclass(frozen=True)
class Held:
    """An xarray variable, lazy or not, as a source."""

    variable: xr.Variable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    @property
    def dtype(self) -> np.dtype:
        return self.variable.dtype

    def __getitem__(self, box: Box) -> NDArray:
        return self.variable[box].values


@dataclass(frozen=True)
class Arranged:
    """`source` with its axes in `order`. None adds an axis of length 1; one left out must be so."""

    source: Readable
    order: tuple[int | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.source.shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, box: Box) -> NDArray:
        sides = dict(zip(self.order, box, strict=True))
        axes = range(len(self.source.shape))
        part = self.source[tuple(sides.get(axis, slice(0, 1)) for axis in axes)]
        kept = [axis for axis in self.order if axis is not None]
        part = part.transpose(kept + [axis for axis in axes if axis not in kept])
        return np.ascontiguousarray(part).reshape(extent(box))


@dataclass(frozen=True)
class Complex:
    """`source` as native complex numbers, from fields, or from real and imaginary along `axis`."""

    source: Readable
    axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.source.shape) if axis != self.axis)

    @property
    def dtype(self) -> np.dtype:
        part = self.source.dtype[0] if self.source.dtype.names else self.source.dtype
        double = part.kind in "fc" and np.finfo(part).bits > 32
        return np.dtype(np.complex128 if double else np.complex64)

    def __getitem__(self, box: Box) -> NDArray:
        if self.axis is not None:
            pairs = self.source[(*box[: self.axis], slice(0, 2), *box[self.axis :])]
            real, imaginary = np.moveaxis(pairs, self.axis, 0)
        elif names := self.source.dtype.names:
            pairs = self.source[box]
            real, imaginary = (pairs[name] for name in sorted(names, key=str.lower, reverse=True))
        else:
            return self.source[box].astype(self.dtype, copy=False)
        values = np.empty(real.shape, self.dtype)
        values.real, values.imag = real, imaginary
        return values


def is_complex(dtype: np.dtype) -> bool:
    """Whether `dtype` is complex, or a pair of fields such as `real` and `imag`."""
    if not dtype.names:
        return dtype.kind == "c"
    names = {name.lower() for name in dtype.names}
    spelled = names in ({"real", "imag"}, {"re", "im"}, {"r", "i"})
    return spelled and all(dtype[name].kind in "fiu" for name in dtype.names)


@dataclass(frozen=True)
class Mapped:
    """`source` after a `function` that needs the whole of its last `rank` axes."""

    source: Readable
    function: Callable[[NDArray], NDArray]
    rank: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, box: Box) -> NDArray:
        part = self.source[(*box[: -self.rank], *whole(self.shape[-self.rank :]))]
        return self.function(part)[(..., *box[-self.rank :])].astype(self.dtype, copy=False)

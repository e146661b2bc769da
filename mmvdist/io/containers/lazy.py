"""Arrays that stay in their file until they are indexed, and pickle as little more than a path."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

Box = tuple[slice, ...]  # a slice for each axis


class Readable(Protocol):
    """An array that can be read a box at a time. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, box: Box, /) -> NDArray:
        """The values in `box`. Each slice has a start and a stop, has no step, and is not empty."""


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """The axes that are longer than 1."""
    return tuple(axis for axis, size in enumerate(shape) if size > 1)


def preview(source: Readable | xr.Variable) -> NDArray:
    """All of `source`, or its first 2²⁴ numbers or so. Axes of up to three entries stay whole."""
    shape = list(source.shape)
    while math.prod(shape) > 1 << 24 and max(shape) > 3:
        shape[next(axis for axis, size in enumerate(shape) if size > 3)] //= 2
    return np.asarray(source[whole(shape)])


def lazy(dims: Sequence[Hashable], source: Readable) -> xr.Variable:
    """An xarray variable that reads from `source` only what is indexed."""
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Backend(source)))


class _Backend(BackendArray):
    def __init__(self, source: Readable) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray:
        picks = [range(size)[index] for index, size in zip(key, self.shape, strict=True)]
        if any(isinstance(pick, range) and not pick for pick in picks):
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        # The source reads the box around the picks. Steps and integers are applied afterwards.
        box = [slice(p, p + 1) if isinstance(p, int) else slice(p[0], p[-1] + 1) for p in picks]
        rest = [0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks]
        return self.source[tuple(box)][(*rest, ...)]


@dataclass(frozen=True)
class View:
    """A `Readable` that reads from `source`, and by default has its shape and dtype."""

    source: Readable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype


@dataclass(frozen=True)
class Held(View):
    """An xarray variable, lazy or not, as a `Readable`."""

    source: xr.Variable  # type: ignore[assignment]

    def __getitem__(self, box: Box) -> NDArray:
        return self.source[box].values


@dataclass(frozen=True)
class Arranged(View):
    """`source` with its axes in `order`.

    None in `order` adds an axis of length 1. An axis that `order` leaves out must have length 1.
    """

    order: tuple[int | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.source.shape[axis] for axis in self.order)

    def __getitem__(self, box: Box) -> NDArray:
        sides = dict(zip(self.order, box, strict=True))
        axes = range(len(self.source.shape))
        values = self.source[tuple(sides.get(axis, slice(0, 1)) for axis in axes)]
        kept = [axis for axis in self.order if axis is not None]
        values = values.transpose(kept + [axis for axis in axes if axis not in kept])
        return np.ascontiguousarray(values).reshape(extent(box))


def arranged(source: Readable, names: Sequence[Hashable], dims: Sequence[Hashable]) -> Arranged:
    """`source`, whose axes are `names`, with the axes `dims`. Those that it lacks have length 1."""
    return Arranged(source, tuple(names.index(dim) if dim in names else None for dim in dims))


@dataclass(frozen=True)
class Complex(View):
    """`source` as complex numbers in native byte order.

    `source` holds numbers, or pairs of fields, or real and imaginary parts along `axis`.
    """

    axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.source.shape) if axis != self.axis)

    @property
    def dtype(self) -> np.dtype:
        saved = self.source.dtype[0] if self.source.dtype.names else self.source.dtype
        double = saved.kind in "fc" and np.finfo(saved).bits > 32
        return np.dtype(np.complex128 if double else np.complex64)

    def __getitem__(self, box: Box) -> NDArray:
        if self.axis is not None:
            pairs = self.source[(*box[: self.axis], slice(0, 2), *box[self.axis :])]
            real, imaginary = np.moveaxis(pairs, self.axis, 0)
        elif names := self.source.dtype.names:
            pairs = self.source[box]
            # In every spelling that `is_complex` accepts, the imaginary field sorts first.
            imaginary, real = (pairs[name] for name in sorted(names, key=str.lower))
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
class Mapped(View):
    """`function` of `source`, computed when it is indexed.

    `function` gets the whole of each axis in `lengths`, and returns that axis with this length.
    """

    function: Callable[[NDArray], NDArray]
    lengths: Mapping[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.lengths.get(axis, size) for axis, size in enumerate(self.source.shape))

    def __getitem__(self, box: Box) -> NDArray:
        read, kept = list(box), [slice(None)] * len(box)
        for axis in self.lengths:
            read[axis], kept[axis] = slice(0, self.source.shape[axis]), box[axis]
        return self.function(self.source[tuple(read)])[tuple(kept)].astype(self.dtype, copy=False)


def mapped(
    variable: xr.Variable, function: Callable[[NDArray], NDArray], sizes: Mapping[str, int]
) -> xr.Variable:
    """`Mapped` for an xarray variable, with the axes given by their names."""
    lengths = {variable.get_axis_num(dim): size for dim, size in sizes.items()}
    return lazy(variable.dims, Mapped(Held(variable), function, lengths))

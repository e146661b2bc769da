"""The positions of non-Cartesian samples, and which axes of the data they belong to."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import (
    Arranged,
    Box,
    Complex,
    Readable,
    is_complex,
    lazy,
    long_axes,
    preview,
)
from mmvdist.io.guessing.axes import Names
from mmvdist.io.layout import SHOTS


@dataclass(frozen=True)
class Positions:
    """A trajectory in the units that it was saved in, with (kz,) ky, kx along a last axis."""

    source: Readable
    picks: tuple[int, ...] | None  # the saved coordinate for each of our axes; None for kx + i ky

    @property
    def shape(self) -> tuple[int, ...]:
        if self.picks is None:
            return (*self.source.shape, 2)
        return (*self.source.shape[:-1], len(self.picks))

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(Complex(self.source).dtype).dtype

    def __getitem__(self, box: Box) -> NDArray:
        if self.picks is None:
            values = self.source[box[:-1]]
            return np.stack([values.imag, values.real], -1)[..., box[-1]]
        values = self.source[(*box[:-1], slice(0, self.source.shape[-1]))].real
        return values[..., self.picks[box[-1]]].astype(self.dtype)


def positions(source: Readable, rows_first: bool, what: str) -> Positions:
    """Coordinates from kx + i ky, or from an axis of 2 or 3 in the order of the image's axes."""
    long = long_axes(source.shape)
    ends = [long[0], long[-1]] if len(long) > 1 else []
    usual_first = ends if rows_first else reversed(ends)
    axis = next((end for end in usual_first if source.shape[end] in (2, 3)), None)
    if is_complex(source.dtype):
        source = Complex(source)
        # BART has only complex arrays, so it saves real components in them.
        if long and (axis is None or preview(source).imag.any()):
            return Positions(Arranged(source, long), None)
    if axis is None:
        raise InputError(
            f"{what} has shape {source.shape}, and is no trajectory: "
            "give kx + i ky, or an array whose first or last axis has 2 or 3 coordinates"
        )
    source = Arranged(source, (*(other for other in long if other != axis), axis))
    picks = (2, 0, 1) if rows_first else (0, 1, 2)
    if source.shape[-1] == 2:
        return Positions(source, (0, 1))
    # A planar trajectory may be saved with a third coordinate that is all zero.
    used = np.count_nonzero(preview(source).reshape(-1, 3), axis=0)
    flat = next((pick for pick in (picks[0], 2) if not used[pick]), None)
    return Positions(source, tuple(pick for pick in picks if pick != flat))


def matching_axes(wanted: Sequence[int], shape: Sequence[int]) -> list[tuple[int, ...]]:
    """The choices of axes of `shape` with the sizes `wanted`. Those in order are preferred."""
    long = long_axes(shape)
    if len(long) > 8:
        return []
    choices = itertools.permutations(long, len(wanted))
    ways = [axes for axes in choices if [shape[axis] for axis in axes] == list(wanted)]
    return [axes for axes in ways if list(axes) == sorted(axes)] or ways


def guessed_names(points: Positions, shape: Sequence[int], rows_first: bool, what: str) -> Names:
    """Names for the axes of the data: those it shares with `points`, and one more for coils."""
    wanted = points.shape[:-1]
    ways = matching_axes(wanted, shape)
    if not ways:
        raise _mismatch(what, shape, points)
    axes = ways[0 if rows_first else -1]
    rest = [axis for axis in long_axes(shape) if axis not in axes]
    with np.errstate(all="ignore"):
        places = preview(points)
        # In a stack, kz changes along one axis alone: that of the partitions.
        stacked = [axis for axis in range(len(wanted)) if np.ptp(places[..., 0], axis).any()]
        is_stack = len(wanted) == places.shape[-1] == 3 and len(stacked) == 1
        # The distance from the centre changes along a readout, and hardly from shot to shot.
        distance = np.linalg.norm(places[..., 1:] if is_stack else places, axis=-1)
        along = int(np.argmax([distance.std(axis).mean() for axis in range(len(wanted))]))
    if len(wanted) > (3 if is_stack else 2) or len(rest) > 1:
        raise InputError(
            f"{what} has shape {tuple(shape)}, which can be read in several ways: name its "
            "axes with --dims, such as sample,shot,coil,frame or coil,partition,shot,sample"
        )
    names = dict.fromkeys(rest, "coil") | dict.fromkeys(axes, "shot") | {axes[along]: "sample"}
    if is_stack:
        names[axes[stacked[0]]] = "partition"
    return [names.get(axis) for axis in range(len(shape))]


def _mismatch(what: str, shape: Sequence[int], points: Positions) -> InputError:
    return InputError(
        f"{what} has shape {tuple(shape)}, and its trajectory has positions for "
        f"{points.shape[:-1]}: check --trajectory, --variable and --dims"
    )


def labelled(points: Positions, sizes: dict[str, int], what: str) -> xr.Variable:
    """`points` with the names of the axes that they share with data of `sizes`."""
    dims = [dim for dim in sizes if dim != "coil"]
    needed = {dim for dim in SHOTS if sizes[dim] > 1}
    for axes in matching_axes(points.shape[:-1], [sizes[dim] for dim in dims]):
        names = [dims[axis] for axis in axes]
        if needed <= set(names):
            order = [*(name for name in names if name not in SHOTS), *SHOTS]
            places = [names.index(name) if name in names else None for name in order]
            return lazy([*order, "axis"], Arranged(points, (*places, len(names))))
    raise _mismatch(what, list(sizes.values()), points)

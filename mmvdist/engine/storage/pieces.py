"""Outputs on their way into the result: to the store from where they are, or else to the driver.

A variable has a chunk for each vector, and a problem's chunks share a file, which zarr calls a
shard. A file has one writer. So pieces travel on with their worker's answer, and are written
wherever they first make up a whole file.

On that way one axis counts the vectors. Only in the result is it unfolded into the user's
dimensions, of which there may be several or none.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
import zarr

from mmvdist.engine.job import Job, Written
from mmvdist.engine.storage.integrity import files_in, joined
from mmvdist.errors import RunError
from mmvdist.io.store import require_array
from mmvdist.io.store.location import Location, writing
from mmvdist.messages import LEFT_OUT, VECTOR, Output
from mmvdist.problem.batch import Labels, boxes

# Single precision holds an array whose largest value lies in this range without loss at either end.
SINGLE = (1e-25, 1e35)
FOLDED = "all vectors in a row"  # a name for their axis that no dimension of the user's has
FILE_BYTES = 1 << 26  # of the vectors that share a file, unless one has more


@dataclass(frozen=True)
class Piece:
    name: str
    sizes: dict[str, int]  # of the whole variable
    chunks: tuple[int, ...]
    region: tuple[slice, ...]
    values: np.ndarray  # with all dimensions of the variable
    vector_axis: int | None = None
    per_file: int = 1  # vectors
    vector_dims: Mapping[str, int] = field(default_factory=dict)  # that `vector_axis` unfolds into


def as_pieces(
    variables: Mapping[str, Output], job: Job, single: bool, first: int | None = None
) -> tuple[Piece, ...]:
    """`first` is the number of the first vector that they cover, if they come from a worker."""
    kept = [name for name in variables if name not in job.left_out]
    return tuple(_place(name, variables[name], job, single, first) for name in kept)


def extent(pieces: Iterable[Piece]) -> Written:
    """Where in their variables the `pieces` lie."""
    written: Written = {}
    for piece in pieces:
        for box in _unfolded(piece):
            written = joined(written, {box.name: [[s.start, s.stop] for s in box.region]})
    return written


def write_whole_files(pieces: Sequence[Piece], store: Location | None) -> tuple[Piece, ...]:
    """Write what can be written, and return the rest."""
    if store is None:
        return tuple(pieces)
    by_file: dict[tuple, list[Piece]] = defaultdict(list)
    for piece in pieces:
        if piece.vector_axis is None:
            write(piece, store)
            continue
        for part in _by_file(piece, piece.vector_axis):
            starts = [side.start for side in part.region]
            starts[piece.vector_axis] //= piece.per_file
            by_file[(part.name, *starts)].append(part)
    rest = []
    for parts in by_file.values():
        if (whole := _joined(parts)) is None:
            rest += parts
        else:
            write(whole, store)
    return tuple(rest)


def _by_file(piece: Piece, axis: int) -> Iterator[Piece]:
    first, stop, size = piece.region[axis].start, piece.region[axis].stop, piece.per_file
    for low, high in pairwise([first, *range((first // size + 1) * size, stop, size), stop]):
        values = piece.values[(*[slice(None)] * axis, slice(low - first, high - first))]
        yield _on_vectors(piece, axis, low, values)


def _joined(parts: list[Piece]) -> Piece | None:
    """The parts of one file as one piece, if none is missing."""
    first, axis = parts[0], parts[0].vector_axis or 0
    low = first.region[axis].start // first.per_file * first.per_file
    count = min(first.per_file, list(first.sizes.values())[axis] - low)
    if sum(part.values.shape[axis] for part in parts) < count:
        return None
    if len(parts) == 1:
        return first
    ordered = sorted(parts, key=lambda part: part.region[axis].start)
    return _on_vectors(first, axis, low, np.concatenate([part.values for part in ordered], axis))


def _on_vectors(piece: Piece, axis: int, start: int, values: np.ndarray) -> Piece:
    region = list(piece.region)
    region[axis] = slice(start, start + values.shape[axis])
    return replace(piece, region=tuple(region), values=values)


def _place(name: str, output: Output, job: Job, single: bool, first: int | None) -> Piece:
    values, labels, index = _narrowed(np.asarray(output.values), single), job.labels, job.index
    within = output.within if first is None else {**output.within, VECTOR: (first, job.vectors)}
    # A dimension of the batch has no axis in `values`, but may have the name of one of ours.
    ours = labels.rename if len(output.dims) == values.ndim else {}
    own = [dim for dim in output.dims if dim not in labels.batch or dim in ours]
    lengths = dict(zip(own, values.shape, strict=True))
    leading = [dim for dim in labels.batch if dim in own or dim not in output.dims]
    leading = [dim for dim in leading if dim in own or within.get(dim) != LEFT_OUT]
    sizes, region, chunks, axis = {}, [], [], None
    for place, dim in enumerate([*leading, *output.dims]):
        if place < len(leading) or dim not in own:
            start, length, sizes[dim] = index[dim], 1, labels.batch[dim]
        else:
            length = lengths[dim]
            start, size = within.get(dim, (0, length))
            sizes[_users_name(dim, labels)] = size
            axis = place if dim == VECTOR and length else axis
        region.append(slice(start, start + length))
        chunks.append(1 if place == axis else length)
    # A large volume gets a chunk for each coil or draw, which zarr can write without large copies.
    itemsize = np.asarray(output.values).itemsize
    for place, dim in enumerate([*leading, *output.dims][:-3]):
        if dim not in within and math.prod(chunks) * itemsize > FILE_BYTES:
            chunks[place] = 1
    values = values.reshape([side.stop - side.start for side in region])
    piece = Piece(name, sizes, tuple(chunks), tuple(region), values)
    if axis is None:
        return piece
    # From sizes that all workers agree on, which the narrowed precision is not.
    each = np.asarray(output.values).nbytes // lengths[VECTOR]
    dims = labels.vector_dims(list(sizes.values())[axis])
    per_file = _per_file(max(FILE_BYTES // max(each, 1), 1), list(dims.values()))
    return replace(piece, vector_axis=axis, per_file=per_file, vector_dims=dims)


def _users_name(dim: str, labels: Labels) -> str:
    if dim == VECTOR and labels.vector_sizes is not None:
        return FOLDED
    return labels.rename.get(dim, dim)


def _per_file(most: int, shape: Sequence[int]) -> int:
    """Up to `most` vectors, so that each file is a box among those of an array of `shape`."""
    count = 1
    for axis, size in reversed(list(enumerate(shape))):
        if count * size > most:
            # Only along the first axis may the last file be shorter than the others.
            lengths = range(most // count, 0, -1)
            return count * next(length for length in lengths if not axis or not size % length)
        count *= size
    return count


def _unfolded(piece: Piece) -> Iterator[Piece]:
    """`piece` as boxes on the user's dimensions for the vectors."""
    if (axis := piece.vector_axis) is None:
        yield piece
        return

    def spliced(items: Iterable[Any], middle: Iterable[Any]) -> tuple:
        items = tuple(items)
        return (*items[:axis], *middle, *items[axis + 1 :])

    dims, span, start = piece.vector_dims, piece.region[axis], 0
    sizes = dict(spliced(piece.sizes.items(), dims.items()))
    chunks = spliced(piece.chunks, [1] * len(dims))
    for box in boxes(range(span.start, span.stop), tuple(dims.values())):
        shape = [side.stop - side.start for side in box]
        values = piece.values[(*[slice(None)] * axis, slice(start, start + math.prod(shape)))]
        values = values.reshape(spliced(values.shape, shape))
        yield Piece(piece.name, sizes, chunks, spliced(piece.region, box), values)
        start += math.prod(shape)


def _file_shape(piece: Piece) -> list[int]:
    """The box that one file of the variable holds, on its unfolded dimensions."""
    if (axis := piece.vector_axis) is None:
        return list(piece.chunks)
    shape = list(piece.vector_dims.values())
    box = [
        min(max(piece.per_file // math.prod(shape[place + 1 :]), 1), size)
        for place, size in enumerate(shape)
    ]
    return [*piece.chunks[:axis], *box, *piece.chunks[axis + 1 :]]


def _narrowed(values: np.ndarray, single: bool) -> np.ndarray:
    """`values` in single precision, if the data were and the range allows it."""
    narrow = {np.dtype(float): np.float32, np.dtype(complex): np.complex64}.get(values.dtype)
    if not single or narrow is None:
        return values
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    return values.astype(narrow) if not largest or SINGLE[0] < largest < SINGLE[1] else values


def write(piece: Piece, store: Location) -> None:
    for box in _unfolded(piece):
        _write_box(box, _file_shape(piece), store)


def _write_box(piece: Piece, shards: Sequence[int], store: Location) -> None:
    with writing(store), np.errstate(over="raise"):
        array = require_array(
            store / piece.name, piece.sizes, piece.chunks, piece.values.dtype, shards
        )
        if array.shape != (shape := tuple(piece.sizes.values())):  # the run is being extended
            array.resize(shape)
        try:
            values = piece.values.astype(array.dtype, copy=False)
        except FloatingPointError as error:
            raise RunError(
                f"{piece.name} is too large for single precision in some problems of the batch "
                "and not in others: rescale the data, or give them in double precision"
            ) from error
        try:
            array[piece.region] = values
        except ValueError:  # zarr reads a shard before it writes it, even if it writes all of it
            _remove_torn_files(array, piece.region, store / piece.name)
            array[piece.region] = values


def _remove_torn_files(array: zarr.Array, region: Sequence[slice], folder: Location) -> None:
    """Remove the files in `region` that cannot be read, such as a power cut may leave.

    Sound ones stay, or a worker that was given up for lost could remove a finished problem's.
    """
    for file, whole in files_in(array, [(side.start, side.stop) for side in region]):
        try:
            array[whole]
        except ValueError:
            (folder / file).remove()


def assemble(pieces: Iterable[Piece]) -> dict[str, xr.Variable]:
    """The variables that `pieces` make up, NaN where there is none."""
    by_name: dict[str, list[Piece]] = {}
    for piece in pieces:
        by_name.setdefault(piece.name, []).extend(_unfolded(piece))
    variables = {}
    for name, own in by_name.items():
        dtype, sizes = np.result_type(*{piece.values.dtype for piece in own}), own[0].sizes
        values = np.full(tuple(sizes.values()), np.nan if dtype.kind in "fc" else 0, dtype)
        for piece in own:
            values[piece.region] = piece.values
        variables[name] = xr.Variable(tuple(sizes), values)
    return variables

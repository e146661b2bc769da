"""Outputs on their way into the result: to the store from where they are, or else to the driver.

A variable has a chunk for each vector, and a problem's chunks share a file, which zarr calls a
shard. A file has one writer. So pieces travel on with their worker's answer, and are written
wherever they first make up a whole file.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import xarray as xr

from mmvdist.engine.job import Job
from mmvdist.errors import RunError
from mmvdist.io.store import require_array
from mmvdist.io.store.location import Location, writing
from mmvdist.messages import VECTOR, Output

# Single precision holds an array whose largest value lies in this range without loss at either end.
SINGLE = (1e-25, 1e35)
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


def as_pieces(
    variables: Mapping[str, Output], job: Job, single: bool, first: int | None = None
) -> tuple[Piece, ...]:
    """`first` is the number of the first vector that they cover, if they come from a worker."""
    return tuple(_place(name, output, job, single, first) for name, output in variables.items())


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
    values, batch, index = _narrowed(np.asarray(output.values), single), job.labels.batch, job.index
    within = output.within if first is None else {**output.within, VECTOR: (first, job.vectors)}
    lengths = dict(zip([dim for dim in output.dims if dim not in batch], values.shape, strict=True))
    dims = [*(dim for dim in batch if dim not in output.dims), *output.dims]
    sizes, region = {}, []
    for dim in dims:
        start, size = (
            (index[dim], batch[dim]) if dim in batch else within.get(dim, (0, lengths[dim]))
        )
        sizes[job.labels.rename.get(dim, dim)] = size
        region.append(slice(start, start + lengths.get(dim, 1)))
    chunks = tuple(1 if dim == VECTOR else lengths.get(dim, 1) for dim in dims)
    piece = Piece(
        name, sizes, chunks, tuple(region), values.reshape([lengths.get(d, 1) for d in dims])
    )
    if not lengths.get(VECTOR):
        return piece
    # From sizes that all workers agree on, which the narrowed precision is not.
    each = np.asarray(output.values).nbytes // lengths[VECTOR]
    axis = dims.index(VECTOR)
    per_file = min(max(FILE_BYTES // max(each, 1), 1), list(sizes.values())[axis])
    return replace(piece, vector_axis=axis, per_file=per_file)


def _narrowed(values: np.ndarray, single: bool) -> np.ndarray:
    """`values` in single precision, if the data were and the range allows it."""
    narrow = {np.dtype(float): np.float32, np.dtype(complex): np.complex64}.get(values.dtype)
    if not single or narrow is None:
        return values
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    return values.astype(narrow) if not largest or SINGLE[0] < largest < SINGLE[1] else values


def write(piece: Piece, store: Location) -> None:
    shards = [
        piece.per_file if axis == piece.vector_axis else n for axis, n in enumerate(piece.chunks)
    ]
    with writing(store), np.errstate(over="raise"):
        array = require_array(
            store / piece.name, piece.sizes, piece.chunks, piece.values.dtype, shards
        )
        try:
            values = piece.values.astype(array.dtype, copy=False)
        except FloatingPointError as error:
            raise RunError(
                f"{piece.name} is too large for single precision in some problems of the batch "
                "and not in others: rescale the data, or give them in double precision"
            ) from error
        array[piece.region] = values


def assemble(pieces: Iterable[Piece]) -> dict[str, xr.Variable]:
    """The variables that `pieces` make up, NaN where there is none."""
    by_name: dict[str, list[Piece]] = {}
    for piece in pieces:
        by_name.setdefault(piece.name, []).append(piece)
    variables = {}
    for name, own in by_name.items():
        dtype, sizes = np.result_type(*{piece.values.dtype for piece in own}), own[0].sizes
        values = np.full(tuple(sizes.values()), np.nan if dtype.kind in "fc" else 0, dtype)
        for piece in own:
            values[piece.region] = piece.values
        variables[name] = xr.Variable(tuple(sizes), values)
    return variables

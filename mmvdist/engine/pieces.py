"""Outputs on their way into the result: to a store from where they are, or to the driver."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mmvdist.engine.job import Job
from mmvdist.errors import RunError
from mmvdist.io.store import Location, require_array, writing
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Output, State

# Single precision holds an array whose largest value lies in this range without loss at either end.
SINGLE = (1e-25, 1e35)


@dataclass(frozen=True)
class Piece:
    name: str
    sizes: dict[str, int]  # of the whole variable
    chunks: tuple[int, ...]
    region: tuple[int | slice, ...]
    values: np.ndarray


def deliver(
    found: State, job: Job, single: bool, first: int | None = None
) -> tuple[State, list[Piece]]:
    """`found` without its outputs, and those of them that no store has taken.

    `first` is the number of the first vector that they cover, if they come from a worker.
    """
    pieces = [
        _place(name, value, job, single, first)
        for name, value in found.items()
        if isinstance(value, Output)
    ]
    rest = {name: _plain(value) for name, value in found.items() if not isinstance(value, Output)}
    if job.store is None:
        return rest, pieces
    for piece in pieces:
        _write(piece, job.store)
    return rest, []


def _plain(value: object) -> object:
    """JAX's arrays as NumPy's, and 0-d ones as Python numbers, which widen no array's precision."""
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    return array if array.ndim else array.item()


def _place(name: str, output: Output, job: Job, single: bool, first: int | None) -> Piece:
    values, batch, index = _narrowed(np.asarray(output.values), single), job.labels.batch, job.index
    within = output.within | ({} if first is None else {VECTOR: (first, job.vectors)})
    lengths = dict(zip([dim for dim in output.dims if dim not in batch], values.shape, strict=True))
    sizes, chunks, region = {}, [], list[int | slice]()
    for dim in [*(dim for dim in batch if dim not in output.dims), *output.dims]:
        if dim in batch:
            size, chunk = batch[dim], 1
            region.append(index[dim])
        else:
            start, size = within.get(dim, (0, lengths[dim]))
            # One writer a chunk, however the vectors are shared out.
            chunk = 1 if dim == VECTOR else lengths[dim]
            region.append(slice(start, start + lengths[dim]))
        sizes[job.labels.rename.get(dim, dim)] = size
        chunks.append(chunk)
    return Piece(name, sizes, tuple(chunks), tuple(region), values)


def _narrowed(values: np.ndarray, single: bool) -> np.ndarray:
    """`values` in single precision, if the data were and the range allows it."""
    narrow = {np.dtype(float): np.float32, np.dtype(complex): np.complex64}.get(values.dtype)
    if not single or narrow is None:
        return values
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    return values.astype(narrow) if not largest or SINGLE[0] < largest < SINGLE[1] else values


def _write(piece: Piece, store: Location) -> None:
    with writing(store), np.errstate(over="raise"):
        array = require_array(store / piece.name, piece.sizes, piece.chunks, piece.values.dtype)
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
    for name, parts in by_name.items():
        dtype, sizes = np.result_type(*{part.values.dtype for part in parts}), parts[0].sizes
        values = np.full(tuple(sizes.values()), np.nan if dtype.kind in "fc" else 0, dtype)
        for part in parts:
            values[part.region] = part.values
        variables[name] = xr.Variable(tuple(sizes), values)
    return variables

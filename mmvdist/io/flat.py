"""Arrays stored as one run of bytes, read in parts and with bounded memory."""

import math
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.file import BLOCK, Bytes, read_at
from mmvdist.io.lazy import Arranged, Box, Readable, extent


@dataclass(frozen=True)
class Flat:
    """An array in C order that starts at `offset`.

    It is read rather than mapped: mapped pages count as the process's memory, and kill it if the
    file shrinks.
    """

    content: Bytes
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> NDArray:
        steps = [self.dtype.itemsize * math.prod(self.shape[a + 1 :]) for a in range(len(box))]
        start = self.offset + sum(side.start * step for side, step in zip(box, steps, strict=True))
        part = np.empty(extent(box), self.dtype)
        with self.content.open() as stream:
            _fill(part, stream, start, steps)
        return part


def _fill(part: NDArray, stream: IO[bytes], start: int, steps: list[int]) -> None:
    span = part.itemsize + sum((n - 1) * step for n, step in zip(part.shape, steps, strict=True))
    axis = next((axis for axis, size in enumerate(part.shape) if size > 1), 0)
    # One read also takes the gaps between the wanted runs: split where those are wide.
    if span <= BLOCK and (span <= 2 * part.nbytes or steps[axis] < 1 << 16):
        content = read_at(stream, start, span)
        part[...] = np.ndarray(part.shape, part.dtype, content, strides=steps)
        return
    half = part.shape[axis] // 2
    first, second = np.split(part, [half], axis)
    _fill(first, stream, start, steps)
    _fill(second, stream, start + half * steps[axis], steps)


def reverse(source: Readable) -> Readable:
    """`source` with its axes reversed, which turns C order into Fortran order."""
    return Arranged(source, tuple(reversed(range(len(source.shape)))))

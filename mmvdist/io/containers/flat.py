"""Arrays stored as one run of bytes, read a box at a time and with bounded memory."""

import math
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.containers.file import BLOCK, Bytes, read_at
from mmvdist.io.containers.lazy import Arranged, Box, Readable, extent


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
        out = np.empty(extent(box), self.dtype)
        with self.content.open() as stream:
            _fill(out, stream, start, steps)
        return out


def _fill(out: NDArray, stream: IO[bytes], start: int, steps: list[int]) -> None:
    """Fill `out` from the bytes at `start`, where `steps` are the saved array's strides."""
    span = out.itemsize + sum((n - 1) * step for n, step in zip(out.shape, steps, strict=True))
    axis = next((axis for axis, size in enumerate(out.shape) if size > 1), 0)
    # One read also takes the gaps between the wanted runs, so a box with wide gaps is halved.
    if span <= BLOCK and (span <= 2 * out.nbytes or steps[axis] < 1 << 16):
        content = read_at(stream, start, span)
        out[...] = np.ndarray(out.shape, out.dtype, content, strides=steps)
        return
    half = out.shape[axis] // 2
    first, second = np.split(out, [half], axis)
    _fill(first, stream, start, steps)
    _fill(second, stream, start + half * steps[axis], steps)


def reverse(source: Readable) -> Readable:
    """`source` with its axes reversed, which turns C order into Fortran order."""
    return Arranged(source, tuple(reversed(range(len(source.shape)))))

"""The arrays of a raw scan, which read its readouts only as they are indexed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import IO

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.containers.lazy import Box, extent
from mmvdist.io.raw import averages
from mmvdist.io.raw.epi import navigators
from mmvdist.io.raw.plan import Raw, plan_of, spans, tally
from mmvdist.io.raw.readouts import read_path


@dataclass(frozen=True)
class Samples:
    """k-space as (*counters, coil, z, y, x). Readouts at the same place are averaged."""

    raw: Raw
    key: str  # "kspace" or "calibration"
    shape: tuple[int, ...]
    dtype = np.dtype(np.complex64)

    def __getitem__(self, box: Box) -> NDArray:
        grid, (coils, z, y, x) = self.shape[-3:], box[-4:]
        values = np.zeros((*extent(box[:-3]), *grid), self.dtype)
        plan = plan_of(self.raw)
        measurement, corrects = plan.measurement, self.raw.corrects
        aligns = corrects and self.key == "kspace"
        ghost = cache(partial(navigators.ghost, measurement))
        with self.raw.file.open() as stream, np.errstate(all="ignore"):
            for at, table in plan.lines[self.key].within(box[:-4]):
                repeats = (counts := tally(table, grid)).max() > 1
                factors = averages.factors(measurement, table) if aligns and repeats else None
                for number, (place, used) in enumerate(spans(table, grid[2])):
                    samples = measurement.read(stream, row := table[number], coils)
                    if corrects and row["navigators"]:
                        samples = navigators.without_ramp(samples, *ghost(int(row["navigators"])))
                    if factors is not None:
                        samples = factors[number] * samples
                    values[at][:, *place] += samples[:, used]
                if repeats:
                    values[at] /= np.maximum(counts, 1)
        return values[..., z, y, x]


@dataclass(frozen=True)
class Measured:
    """The mask as (*counters, z, y, x): 1 where a readout lies."""

    raw: Raw
    shape: tuple[int, ...]
    dtype = np.dtype(np.uint8)

    def __getitem__(self, box: Box) -> NDArray:
        mask = np.empty(extent(box), self.dtype)
        for at, table in plan_of(self.raw).lines["kspace"].within(box[:-3]):
            mask[at] = tally(table, self.shape[-3:])[box[-3:]] > 0
        return mask


@dataclass(frozen=True)
class ByLine:
    """A number for each line, as (*counters, z, y). Of a line's averages, the first counts."""

    raw: Raw
    key: str  # as for `Samples`
    of_readouts: Callable[[NDArray], NDArray]  # gives the numbers for the table of one image
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> NDArray:
        numbers = np.zeros((*extent(box[:-2]), *self.shape[-2:]), self.dtype)
        for at, table in plan_of(self.raw).lines[self.key].within(box[:-2]):
            lines, firsts = np.unique(table["start"][:, :2], axis=0, return_index=True)
            numbers[at][*lines.T] = self.of_readouts(table)[firsts]
        return numbers[..., box[-2], box[-1]]


@dataclass(frozen=True)
class Paths:
    """The trajectory saved with the readouts, as (*counters, shot, sample, axis), kx last."""

    raw: Raw
    shape: tuple[int, ...]
    partitions: int  # of a stack of planes, whose kz comes from the partition counter; else 0
    dtype = np.dtype(np.float32)

    def __getitem__(self, box: Box) -> NDArray:
        points = np.zeros((*extent(box[:-3]), *self.shape[-3:]), self.dtype)
        (width, rank), (shots, samples, axes) = self.shape[-2:], box[-3:]
        plan = plan_of(self.raw)
        with self.raw.file.open() as stream:
            for at, table in plan.lines["kspace"].within(box[:-3]):
                for row, (place, used) in zip(table, spans(table, width), strict=True):
                    path = _path(stream, row, plan.measurement.paths)
                    path = path[::-1] if row["reversed"] else path
                    if self.partitions:
                        kz = row["index"][0] - (row["centre"][0] or self.partitions // 2)
                        path = np.insert(path, 2, kz / self.partitions, axis=1)
                    points[at][place[1:]] = path[used, rank - 1 :: -1]
        return points[..., shots, samples, axes]


def _path(stream: IO[bytes], row: np.void, of_sequence: NDArray | None) -> NDArray:
    """One readout's trajectory, as (sample, axis)."""
    if of_sequence is None:
        return read_path(stream, row)
    return of_sequence[row["path_offset"] :][: row["samples"]]

"""Which readouts of a raw file make each slice or volume, and where they go."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.containers.file import File, damaged
from mmvdist.io.containers.lazy import Box, extent
from mmvdist.io.raw import echo, placement, readouts, refusals
from mmvdist.io.raw.epi import navigators, ramps, trains
from mmvdist.io.raw.pulseq import sequenced
from mmvdist.io.raw.readouts import CALIBRATION, IMAGE, UNUSED, Measurement
from mmvdist.io.raw.simultaneous import groups


@dataclass(frozen=True)
class Raw:
    """A raw file and the function that indexes it. A pickled scan holds this, not the index."""

    index: Callable[[File, str | None], Measurement]
    file: File
    variable: str | None
    as_shots: bool  # whether the user gave a trajectory, which makes each readout a shot
    sequence: File | None
    centre: str | None  # as in `Hints`
    corrects: bool = True  # whether navigators are used, and repeats of a line get one phase


@dataclass(frozen=True)
class Lines:
    """Readouts, sorted by the slice or volume that they belong to."""

    table: NDArray
    problems: NDArray  # (readout,): the flat index into `batch`
    batch: tuple[int, ...]

    def within(self, box: Box) -> Iterator[tuple[tuple[int, ...], NDArray]]:
        """For each slice or volume in `box`: its index in the box, and its readouts."""
        for at in np.ndindex(extent(box)):
            index = [side.start + step for side, step in zip(box, at, strict=True)]
            problem = np.ravel_multi_index(index, self.batch)
            rows = slice(*np.searchsorted(self.problems, [problem, problem + 1]))
            yield at, self.table[rows]


@dataclass(frozen=True)
class Plan:
    """Where every readout of a raw file goes."""

    measurement: Measurement
    labels: list[NDArray]  # the values that each counter takes
    grid: tuple[int, ...]
    header_holds: bool  # whether the readouts agree with the header's matrix and centre
    lines: dict[str, Lines]  # for `kspace`, and perhaps for `calibration`
    groups: NDArray | None = None  # (group, member): the counters of slices excited together


@lru_cache(maxsize=4)
def plan_of(raw: Raw) -> Plan:
    """Index the file, once in each process."""
    measurement = raw.index(raw.file, raw.variable)
    if raw.sequence is not None:
        sequenced.follow(measurement, raw.sequence)
    measurement.table = measurement.table[measurement.table["role"] != UNUSED]
    refusals.check_readouts(measurement)
    is_on_grid = _follow_encoding(measurement, raw)
    together = groups.spread_out(measurement, is_on_grid)
    image = measurement.having(IMAGE)
    labels = [np.unique(counter) for counter in image["counters"].T]
    if math.prod(map(len, labels)) > 2 * len(np.unique(image["counters"], axis=0)):
        raise damaged(raw.file, "most of the slices and frames that it counts have no readouts")
    if is_on_grid:
        if raw.sequence is None:
            refusals.check_lines(measurement)
            echo.settle(measurement, raw.centre)
            placement.drop_stale_oversampling(measurement)
        grid, holds = placement.place(measurement)
        is_apart = measurement.encoding.epi or together is not None
        mode = "separate" if is_apart else measurement.encoding.calibration
        placed = _on_grid(measurement, labels, grid, mode)
        return Plan(measurement, labels, tuple(grid.tolist()), holds, placed, together)
    if unused := np.count_nonzero(measurement.table["role"] == CALIBRATION):
        measurement.notices.append(f"is non-Cartesian and has {unused} calibration lines: left out")
    # Every readout is a shot of its own, in the order of the file.
    lines = _sorted(image, labels)
    first, stop = readouts.kept(lines.table)
    shot = np.arange(len(image)) - lines.problems.searchsorted(lines.problems)
    lines.table["start"][:, 1], lines.table["start"][:, 2] = shot, -first
    shots = (1, int(shot.max()) + 1, int((stop - first).max()))
    return Plan(measurement, labels, shots, True, {"kspace": lines})


def _follow_encoding(measurement: Measurement, raw: Raw) -> bool:
    """Prepare the lines of EPI. Returns whether the scan lies on a grid."""
    encoding, image = measurement.encoding, measurement.having(IMAGE)
    is_uncounted = not np.ptp(image["index"], axis=0).any() and image["path_rank"].min() >= 2
    is_on_grid = encoding.cartesian and not is_uncounted and not raw.as_shots
    is_epi = encoding.epi or trains.alternates(image)
    if is_epi and not is_on_grid and image["reversed"].any():
        raise refusals.refusal(measurement, "non-Cartesian, with readouts in both directions")
    measurement.encoding = replace(encoding, cartesian=is_on_grid, epi=is_epi and is_on_grid)
    if is_on_grid and raw.sequence is None:
        ramps.follow_header(measurement)
    navigators.set_aside(measurement)
    if measurement.encoding.epi:
        trains.settle(measurement)
        if np.ptp(image["index"][:, 0]) and image["reversed"].any() and not measurement.navigators:
            raise refusals.refusal(measurement, "EPI of a volume without navigators")
    return is_on_grid


def _on_grid(
    measurement: Measurement, labels: list[NDArray], grid: NDArray, mode: str | None
) -> dict[str, Lines]:
    """The readouts of `kspace`, and those of `calibration` if the scan has any.

    Calibration lines join `kspace` if the same sequence took them, and fill only its gaps.
    """
    table, line = measurement.table, measurement.table["start"][:, :2]
    image = table["role"] & IMAGE != 0
    usable = (table["role"] & CALIBRATION != 0) & (table["coils"] == table["coils"][image][0])
    usable &= ((line >= 0) & (line < grid[:2])).all(1)
    for counter, values in zip(table["counters"].T, labels, strict=True):
        usable &= np.isin(counter, values)
    places = np.column_stack([table["counters"], line])
    places = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    extra = usable & ~image
    if unfit := np.count_nonzero((table["role"] == CALIBRATION) & ~usable):
        measurement.notices.append(f"has {unfit} calibration lines that fit no image: left out")
    repeats = extra & np.isin(places, places[image])
    separate = repeats.any() if mode is None else mode == "separate" and extra.any()
    merged = image if separate else image | (extra & ~repeats)
    lines = {"kspace": _sorted(table[merged], labels)}
    reference = extra if separate else usable
    if reference.any():
        # Lines that only one frame or echo has calibrate the others too, but not other slices.
        used = [np.unique(counter) for counter in table["counters"][reference].T]
        own = [every if len(some) > 1 else some for some, every in zip(used, labels, strict=True)]
        own[0] = labels[0]
        if separate or list(map(len, own)) != list(map(len, labels)):
            lines["calibration"] = _sorted(table[reference], own)
    elif mode == "interleaved" and len(labels[2]) * len(labels[3]) > 1:
        # Each frame measures other lines, so the mean of the frames has them all.
        own = [*labels[:2], labels[2][:1], labels[3][:1], labels[4]]
        lines["calibration"] = _sorted(table[image], own)
    return lines


def _sorted(table: NDArray, labels: list[NDArray]) -> Lines:
    """The readouts as `Lines`. A counter with one label puts them all in the same place."""
    batch = tuple(map(len, labels))
    index = list(map(np.searchsorted, labels, table["counters"].T))
    problems = np.asarray(np.ravel_multi_index(index, batch, mode="clip"))
    order = np.argsort(problems, kind="stable")
    return Lines(table[order], problems[order], batch)


def spans(table: NDArray, width: int) -> Iterator[tuple[Box, slice]]:
    """For each readout, its place on the grid and the samples that go there."""
    starts, (first, stop) = table["start"], readouts.kept(table)
    first, stop = np.maximum(first, -starts[:, 2]), np.minimum(stop, width - starts[:, 2])
    for z, y, x, a, b in np.column_stack([starts, first, np.maximum(first, stop)]).tolist():
        yield (z, y, slice(x + a, x + b)), slice(a, b)


def tally(table: NDArray, grid: tuple[int, ...]) -> NDArray:
    """How many readouts cover each place."""
    counts = np.zeros(grid, np.uint16)
    for place, _ in spans(table, grid[2]):
        counts[place] += 1
    return counts

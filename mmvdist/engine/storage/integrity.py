"""What a problem has written into a store, and whether all of that is still there."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, product

import zarr

from mmvdist.engine.job import Box, Written
from mmvdist.io.containers.file import MALFORMED
from mmvdist.io.store.location import Location

Spans = Sequence[Sequence[int]]  # the start and the stop of each run of problems' numbers


def joined(one: Written, other: Written) -> Written:
    """For each variable, the smallest box that holds both."""
    both = {**one, **other}
    for name in one.keys() & other.keys():
        if (first := one[name]) is not None and (second := other[name]) is not None:
            sides = zip(first, second, strict=True)
            both[name] = [[min(a[0], b[0]), max(a[1], b[1])] for a, b in sides]
    return both


def by_variable(written: Mapping[int, Iterable[str]]) -> dict[str, Spans]:
    """The problems that wrote each variable, from the variables of each problem."""
    entries: dict[str, list[int]] = {}
    for entry, names in sorted(written.items()):
        for name in names:
            entries.setdefault(name, []).append(entry)
    return {name: list(_spans(entries[name])) for name in sorted(entries)}


def _spans(numbers: list[int]) -> Iterator[list[int]]:
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        yield [run[0], run[-1] + 1]


def of_problem(spans: Mapping[str, Spans], entry: int) -> Written:
    """The inverse of `by_variable`, for one problem."""
    return {name: None for name, own in spans.items() if any(a <= entry < b for a, b in own)}


def region_of(array: zarr.Array, index: Mapping[str, int]) -> Box:
    """The part of a variable that belongs to the problem at `index`."""
    dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
    places = zip((index.get(str(dim)) for dim in dims), array.shape, strict=True)
    return [[0, size] if at is None else [at, at + 1] for at, size in places]


def is_intact(store: Location, written: Written, index: Mapping[str, int]) -> bool:
    """Whether every file of the problem at `index` is there, and has its checksum."""
    try:
        for name, box in written.items():
            array = zarr.open_array((store / name).for_zarr, mode="r", zarr_format=3)
            for file, region in files_in(array, region_of(array, index) if box is None else box):
                if not (store / name / file).size():  # zarr would read either as NaN
                    return False
                array[region]
    except MALFORMED:
        return False
    return True


def files_in(array: zarr.Array, box: Box) -> Iterator[tuple[str, tuple[slice, ...]]]:
    """The name and the region of each file of `array` that `box` touches."""
    sizes = array.shards or array.chunks
    axes = zip(box, array.shape, sizes, strict=True)
    spans = [range(start // n, math.ceil(min(stop, end) / n)) for (start, stop), end, n in axes]
    for file in product(*spans):
        region = tuple(slice(at * n, (at + 1) * n) for at, n in zip(file, sizes, strict=True))
        yield array.metadata.encode_chunk_key(file), region

"""Zarr stores, ours and others', read so that a lost or damaged chunk never passes for zeros."""

import itertools
from collections.abc import Container
from dataclasses import dataclass
from math import ceil

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import MALFORMED, parsing
from mmvdist.io.containers.lazy import Box, View, lazy
from mmvdist.io.guessing import labelled
from mmvdist.io.guessing.arrays import Arrays, is_numeric
from mmvdist.io.hints import Hints
from mmvdist.io.store import STUDY, WORK, open_store, replacement
from mmvdist.io.store.location import ROOT, Location
from mmvdist.notices import warn


@dataclass(frozen=True)
class Chunked(View):
    """A zarr array that refuses a missing chunk, which zarr would read as the fill value."""

    source: zarr.Array  # type: ignore[assignment]
    name: str
    location: Location
    has_gaps: bool = False  # whether some chunks may never have been written

    def __getitem__(self, box: Box) -> NDArray:
        try:
            values = np.asarray(self.source[box])
        except MALFORMED as error:
            place = ", ".join(f"{side.start}:{side.stop}" for side in box)
            raise InputError(
                f"{self.name} has a damaged chunk in [{place}] ({error}): restore or rewrite it"
            ) from error
        if self.has_gaps:
            return values
        sizes, fill = self.source.shards or self.source.chunks, self.source.fill_value or 0
        # The numbers of the chunks that the box touches, along each axis.
        spans = (range(s.start // n, ceil(s.stop / n)) for s, n in zip(box, sizes, strict=True))
        for chunk in itertools.product(*spans):
            starts = [at * n - side.start for at, n, side in zip(chunk, sizes, box, strict=True)]
            where = tuple(slice(max(s, 0), s + n) for s, n in zip(starts, sizes, strict=True))
            key = self.source.metadata.encode_chunk_key(chunk)
            if _is_all(values[where], fill) and not (self.location / key).exists():
                raise InputError(
                    f"{self.name} has a missing chunk, {key}: restore it, or if it was all "
                    "zeros write the store again with write_empty_chunks=True"
                )
        return values


def _is_all(values: NDArray, fill: complex) -> bool:
    """Whether all `values` equal `fill`. The first is tried alone, and nearly always settles it."""
    is_fill = np.isnan if np.isnan(fill) else lambda numbers: numbers == fill
    return bool(is_fill(values.flat[:1]).all() and is_fill(values).all())


def _is_packed(variable: xr.DataArray) -> bool:
    """Whether CF's attributes make its values differ from the stored ones, so xarray must read it.

    A fill value of 0 is zarr's default, and k-space is 0 wherever it was not measured.
    """
    marks = [variable.encoding.get(name, 0) for name in ("_FillValue", "missing_value")]
    has_mark = any(mark is not None and np.nan_to_num(mark).any() for mark in marks)
    return has_mark or bool(variable.encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"})


def open_checked(
    name: str, group: str | None = None, gapless: Container[str] | None = None
) -> xr.Dataset:
    """As `open_store`, but loading a lost or damaged chunk raises InputError.

    If `gapless` names variables, a missing chunk of any other reads as its fill value.
    """
    location = Location.of(name) / group if group else Location.of(name)
    with parsing(name):
        store = open_store(name, group)
        for label in store.coords.values():
            label.load()
        for key, variable in list(store.data_vars.items()):
            if variable.dtype.kind in "biufc" and not _is_packed(variable):
                array = zarr.open_array((location / str(key)).for_zarr, mode="r")
                has_gaps = gapless is not None and key not in gapless
                source = Chunked(array, f"{key} in {name}", location / str(key), has_gaps)
                store[key] = lazy(variable.dims, source)
                store[key].attrs = variable.attrs
    return store


def open_result(name: str, gapless: Container[str] | None = None) -> xr.Dataset:
    """As `open_checked`, to show or export it. It warns if this is not what its last run meant."""
    result, newer = open_checked(name, gapless=gapless), replacement(Location.of(name))
    if newer.exists():
        warn(f"{name} is from an earlier run: a newer result waits in {newer} for --resume")
    if failed := result.attrs.get("failed"):
        warn(f"{name} has NaN where its run failed: {'; '.join(map(str, failed))}")
        return open_checked(name, gapless=())
    return result


def read(name: str, hints: Hints) -> xr.Dataset | Arrays:
    location = Location.of(name)
    marks = {ROOT, WORK, STUDY, ".zgroup", ".zarray"}
    found = location.exists()  # for a remote store that cannot be reached, this raises the error
    if found and location.is_local and not marks & set(location.names()):
        raise InputError(
            f"{name} is a folder, and no zarr store: give one scan, or use mmvdist study"
        )
    try:
        store = open_checked(name)
    except InputError:
        if (bare := _unlabelled(name, location)) is None:
            raise
        return bare
    # A scalar coordinate that holds text or a date may well describe the patient, so it is dropped.
    lone = [key for key, label in store.coords.items() if not label.dims]
    store = store.drop_vars(key for key in lone if store[key].dtype.kind not in "iuf")
    store.attrs.pop("source_format", None)
    if store.attrs.get("mmvdist_kind") == "scan":
        store.attrs["source_format"] = "zarr"  # this marks it as checked, by `mmvdist convert`
    return labelled.interpret(store, hints, name, "zarr")


def _unlabelled(name: str, location: Location) -> Arrays | None:
    """The arrays of a store that was written by zarr alone, without names for its dimensions."""
    try:
        root = zarr.open(location.for_zarr, mode="r")
        arrays = {"": root} if isinstance(root, zarr.Array) else dict(root.arrays())
    except MALFORMED:
        return None
    if "mmvdist_format" in root.attrs:
        return None
    sources = {}
    for key, array in arrays.items():
        if array.dtype.kind != "V" and is_numeric(array.dtype):
            label, place = (f"{key} in {name}", location / key) if key else (name, location)
            sources[key] = Chunked(array, label, place)
    return Arrays(name, "zarr", sources)

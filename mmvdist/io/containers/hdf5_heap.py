"""Where an HDF5 file keeps values of variable length: in the collections of its global heap.

The HDF5 library is no help with ISMRMRD's records. It cannot read a header without the samples,
it leaks those if only the header is asked for, and on a damaged heap it loops for ever. The
layout is that of the HDF5 File Format Specification, "Global Heap".
"""

import struct
import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers import hdf5
from mmvdist.io.containers.file import File, damaged, read_at

if TYPE_CHECKING:
    import h5py

# What a record holds in place of a value: its number of items, and where it is.
REFERENCE = np.dtype([("count", "<u4"), ("collection", "<u8"), ("index", "<u4")])
DEFLATE, SHUFFLE = 1, 2
RECORDS = 4096  # how many are read at a time


class Heap:
    """The global heap of an open HDF5 file, read from its bytes."""

    def __init__(self, file: File, stream: IO[bytes], root: "h5py.File") -> None:
        if root.id.get_create_plist().get_sizes() != (8, 8):
            raise InputError(f"{file} has unusual HDF5 addresses: rewrite it with h5repack")
        self.file, self.stream, self.base = file, stream, root.userblock_size
        self._objects = lru_cache(maxsize=64)(self._read_objects)

    def offset(self, reference: tuple[int, int, int], itemsize: int) -> int:
        """Where the value that `reference` points to starts."""
        count, collection, index = reference
        start, size = self._objects(self.base + collection).get(index, (0, -1))
        if size != count * itemsize:
            raise damaged(self.file, "a record points to data that is not there")
        return start

    def _read_objects(self, start: int) -> dict[int, tuple[int, int]]:
        """The start and the length of each object in the collection at `start`, by its index."""
        signature, size = struct.unpack("<4s4xQ", read_at(self.stream, start, 16))
        if signature != b"GCOL":
            raise damaged(self.file, "a record points to data that is not there")
        self.file.require(start + size)
        objects, at = {}, start + 16
        while at + 16 <= start + size:
            index, length = struct.unpack("<H6xQ", read_at(self.stream, at, 16))
            if index == 0 or at + 16 + length > start + size:
                break
            objects[index] = (at + 16, length)
            at += 16 + length + -length % 8  # objects are padded to a multiple of 8 bytes
        return objects

    def records(self, dataset: "h5py.Dataset") -> Iterator[NDArray]:
        """The records of a 1-D dataset in blocks. A field of variable length is a `REFERENCE`."""
        dtype, left = _as_saved(dataset.dtype), int(dataset.size)
        self.file.require(left * dtype.itemsize // (1000 if dataset.compression else 1))
        pending = bytearray()
        for piece in self._pieces(dataset, dtype.itemsize):
            pending += piece
            if len(pending) >= min(RECORDS, left) * dtype.itemsize:
                block = np.frombuffer(bytes(pending), dtype)[:left]
                left -= len(block)
                pending.clear()
                yield block
        if left:
            raise damaged(self.file, f"{left:,} of its {dataset.size:,} records are missing")

    def _pieces(self, dataset: "h5py.Dataset", itemsize: int) -> Iterator[bytes]:
        """The bytes of the dataset's records in order, with HDF5's filters undone."""
        if dataset.chunks is None:
            start = dataset.id.get_offset()
            written = 0 if start is None else dataset.size
            for first in range(0, written, RECORDS):
                count = min(RECORDS, dataset.size - first)
                yield read_at(self.stream, start + first * itemsize, count * itemsize)
            return
        options = dataset.id.get_create_plist()
        filters = [options.get_filter(at)[0] for at in range(options.get_nfilters())]
        length = dataset.chunks[0] * itemsize
        chunks: list[h5py.h5d.StoreInfo] = []
        dataset.id.chunk_iter(chunks.append)
        for number, ((first, *_), skipped, start, size) in enumerate(sorted(chunks)):
            self.file.require(start + size)
            piece = read_at(self.stream, start, size)
            applied = [code for at, code in enumerate(filters) if not skipped & (1 << at)]
            if set(applied) - {DEFLATE, SHUFFLE}:
                raise InputError(f"{self.file} has packed records: unpack with h5repack -f NONE")
            if DEFLATE in applied:
                piece = zlib.decompressobj().decompress(piece, length)
            if SHUFFLE in applied:
                piece = np.frombuffer(piece, np.uint8).reshape(itemsize, -1).T.tobytes()
            if first != number * dataset.chunks[0] or len(piece) != length:
                raise damaged(self.file, f"record {number * dataset.chunks[0]:,} is missing")
            yield piece


def _as_saved(dtype: np.dtype) -> np.dtype:
    """`dtype` as it lies in the file, with a `REFERENCE` for each value of variable length."""
    if not dtype.fields:
        return REFERENCE
    formats = [REFERENCE if dtype[name].hasobject else dtype[name] for name in dtype.fields]
    offsets = [field[1] for field in dtype.fields.values()]
    layout = {"formats": formats, "offsets": offsets, "itemsize": dtype.itemsize}
    return np.dtype({"names": list(dtype.fields), **layout})  # type: ignore[call-overload]


def read_text(stored: hdf5.Stored) -> bytes:
    """The first string of a dataset, whether its length is fixed or not."""
    with hdf5.opened(stored.file) as root, stored.file.open() as stream:
        dataset = root[stored.key]
        if not dataset.dtype.hasobject:
            stored.file.require(dataset.nbytes)
            return np.asarray(dataset[()]).tobytes().rstrip(b"\0")
        heap = Heap(stored.file, stream, root)
        for block in heap.records(dataset):
            return read_at(stream, heap.offset(block[0].item(), 1), int(block[0]["count"]))
    return b""

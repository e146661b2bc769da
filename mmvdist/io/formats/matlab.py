"""MATLAB files of version 5 (which -v6 and -v7 write) and 7.3.

Version 5 follows MathWorks' "MAT-File Format". It is indexed here because `scipy.io.loadmat` can
only load a whole variable, and crashes on some damaged files.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers import hdf5
from mmvdist.io.containers.file import BLOCK, Bytes, File, Unpacked, damaged, read_at
from mmvdist.io.containers.flat import Flat, reverse
from mmvdist.io.containers.lazy import Box, Readable, View, extent
from mmvdist.io.guessing.arrays import Arrays, is_numeric
from mmvdist.io.hints import Hints

SUFFIXES = (".mat",)

TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
MATRIX, COMPRESSED = 14, 15  # types of element
CELL, STRUCT, DOUBLE, NUMERIC = 1, 2, 6, range(6, 16)  # classes of array
COMPLEX = 0x800  # a bit of an array's flags
MAX_CELLS = 64  # larger cell and struct arrays are not searched for k-space
VERSION_5 = (b"\0\1IM", b"\1\0MI")  # the end of the header, in either byte order

# Numeric arrays by name. A cell or struct array that is not searched comes with None.
Variables = Iterator[tuple[str, Readable | None]]


def recognises(file: File, start: bytes) -> bool:
    if hdf5.is_hdf5(start):
        stored = hdf5.datasets(file).values()
        return start.startswith(b"MATLAB") or any(array.from_matlab for array in stored)
    return start[124:128] in VERSION_5 or start.startswith(b"MATLAB")


def read(file: File, hints: Hints) -> Arrays:
    start = file.start()
    if hdf5.is_hdf5(start):
        version, found = "7.3", dict(_datasets(file))
    elif start[124:128] in VERSION_5:
        version, found = "5", dict(_variables(file, "<" if start[126:128] == b"IM" else ">"))
    else:
        raise damaged(file, "its MATLAB header is incomplete")
    sources = {name: array for name, array in found.items() if array is not None}
    unsearched = [name for name in found if name not in sources]
    return Arrays(str(file), f"MATLAB {version}", sources, rows_first=True, unsearched=unsearched)


def _datasets(file: File) -> Variables:
    """The variables of version 7.3. Cell and struct arrays hold references: none is followed."""
    for key, array in hdf5.datasets(file).items():
        if is_numeric(array.dtype):
            yield key.replace("/", "."), reverse(array)
        elif array.dtype.hasobject:
            yield key.replace("/", "."), None


class _Element(NamedTuple):
    """A data element: its type, and where its content lies."""

    type: int
    start: int
    size: int


def _elements(stream: IO[bytes], order: str, start: int, end: int) -> Iterator[_Element]:
    while start < end:
        kind, size = struct.unpack(f"{order}II", read_at(stream, start, 8))
        if kind >> 16:  # a small element, whose content of up to four bytes is inside its tag
            element, length = _Element(kind & 0xFFFF, start + 4, kind >> 16), 8
        else:
            padding = 0 if kind == COMPRESSED else -size % 8
            element, length = _Element(kind, start + 8, size), 8 + size + padding
        if element.start + element.size > end:
            raise EOFError(f"it promises {element.start + element.size:,} bytes, and holds {end:,}")
        yield element
        start += length


def _variables(file: File, order: str) -> Variables:
    with file.open() as stream:
        for element in _elements(stream, order, 128, file.size):
            if element.type == MATRIX:
                yield from _arrays(file, stream, order, element)
            elif element.type == COMPRESSED:
                content = Unpacked(file, _inflate, (element.start, element.size))
                with content.open() as unpacked:
                    for inner in list(_elements(unpacked, order, 0, unpacked.seek(0, 2))):
                        yield from _arrays(content, unpacked, order, inner)
            else:
                raise damaged(file, f"byte {element.start - 8:,} does not start a variable")


def _inflate(file: File, start: int, size: int) -> Iterator[bytes]:
    inflater, total = zlib.decompressobj(), 0
    with file.open() as stream:
        for at in range(start, start + size, BLOCK):
            packed = read_at(stream, at, min(BLOCK, start + size - at))
            while block := inflater.decompress(packed, BLOCK):
                packed, total = inflater.unconsumed_tail, total + len(block)
                if total > 1 << 32:
                    raise damaged(file, "a variable unpacks to more than the format's 4 GB")
                yield block
    if not inflater.eof:
        raise damaged(file, "a compressed variable ends early")


def _arrays(
    content: Bytes, stream: IO[bytes], order: str, matrix: _Element, name: str | None = None
) -> Variables:
    """The numeric arrays in `matrix`, named as MATLAB would reach them: `s.field`, `c{2}`."""

    def read_next(dtype: str) -> NDArray:
        element = next(elements, None)
        if element is None or element.size > BLOCK:
            raise damaged(content, "the header of a variable is incomplete")
        return np.frombuffer(read_at(stream, element.start, element.size), order + dtype)

    if not matrix.size:
        return
    elements = _elements(stream, order, matrix.start, matrix.start + matrix.size)
    flags = int(read_next("u4")[0])
    if (kind := flags & 0xFF) not in (CELL, STRUCT, *NUMERIC):
        return
    shape = tuple(read_next("i4").tolist())
    saved_name = read_next("u1").tobytes().decode(errors="replace")
    name = saved_name if name is None else name
    count = math.prod(shape)
    if kind in NUMERIC:
        # The real part is followed by the imaginary part, if any. Each is padded to 8 bytes.
        saved = [(element.start, np.dtype(order + TYPES[element.type])) for element in elements]
        halves = [Flat(content, start, shape[::-1], dtype) for start, dtype in saved]
        ends = [*(start for start, _ in saved[1:]), matrix.start + matrix.size]
        gaps = [end - at - count * t.itemsize for (at, t), end in zip(saved, ends, strict=False)]
        if len(halves) != (2 if flags & COMPLEX else 1) or not all(0 <= gap < 16 for gap in gaps):
            raise damaged(content, f"{name} promises {shape}, and does not hold that")
        array = _Split(halves[0], halves[1], kind == DOUBLE) if flags & COMPLEX else halves[0]
        if name:  # the array without a name is MATLAB's own, for objects
            yield name, reverse(array)
    elif count > MAX_CELLS:
        yield name, None
    else:
        members = [f"{name}{{{at + 1}}}" for at in range(count)]
        if kind == STRUCT:
            width = max(int(read_next("i4")[0]), 1)
            fields = [field.partition(b"\0")[0].decode() for field in read_next(f"S{width}")]
            owners = [name] if count == 1 else [f"{name}({at + 1})" for at in range(count)]
            members = [f"{owner}.{field}" for owner in owners for field in fields]
        for member, element in zip(members, elements, strict=False):
            yield from _arrays(content, stream, order, element, member)


@dataclass(frozen=True)
class _Split(View):
    """A complex array saved as two real ones of any types. `source` is the real part."""

    imaginary: Flat
    double: bool

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.double else np.complex64)

    def __getitem__(self, box: Box) -> NDArray:
        values = np.empty(extent(box), self.dtype)
        values.real, values.imag = self.source[box], self.imaginary[box]
        return values


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write a version 5 file: the array as (row, column, [depth,] batch...), and its `dims`."""
    from scipy.io import savemat

    if image.nbytes >= 1 << 31:
        raise InputError(f"{image.name} is past MATLAB's 2 GB for one array: export to .npy or .h5")
    # Maps go as (row, column, [depth,] coil, set, batch...), which is how `--maps` reads them.
    first = ("row", "column", "depth", *(("coil", "map_set") if "map_set" in image.dims else ()))
    image = image.transpose(*first, ..., missing_dims="ignore")
    content = {str(image.name): image.values, "dims": ",".join(map(str, image.dims))}
    if "units" in image.attrs:
        content["units"] = str(image.attrs["units"])
    if "voxel_size_mm" in image.attrs:
        sizes = image.attrs["voxel_size_mm"]
        content["voxel_size_mm"] = np.array([*sizes[-2:], *sizes[:-2]])
    with path.open("wb") as stream:
        savemat(stream, content)

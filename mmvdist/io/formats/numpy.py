"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from mmvdist.errors import InputError
from mmvdist.io.containers.file import BLOCK, Bytes, File, Unpacked, damaged, read_at
from mmvdist.io.containers.flat import Flat, reverse
from mmvdist.io.containers.lazy import Readable
from mmvdist.io.guessing.arrays import Arrays, is_numeric
from mmvdist.io.hints import Hints

SUFFIXES = (".npy",)
HEADER = 1 << 14  # bytes read for a header, which is more than NumPy itself accepts


def recognises(file: File, start: bytes) -> bool:
    return start.startswith((npy.MAGIC_PREFIX, b"PK\x03\x04", b"PK\x05\x06"))


def read(file: File, hints: Hints) -> Arrays:
    if (start := file.start(HEADER)).startswith(npy.MAGIC_PREFIX):
        found = {"": _array(start, file, 0, file.size)}
    else:
        found = dict(_members(file))
    sources = {key: source for key, source in found.items() if is_numeric(source.dtype)}
    pickled = [key for key, source in found.items() if source.dtype.hasobject]
    if pickled and (hints.variable in pickled or not sources):
        raise InputError(
            f"{file} holds pickled Python objects, which could run code and are never loaded: "
            "save k-space as a plain numeric array"
        )
    return Arrays(str(file), "NumPy", sources)


def _array(start: bytes, content: Bytes, offset: int, size: int) -> Readable:
    """The array whose header is in `start`, and which takes `size` bytes from `offset`."""
    stream = io.BytesIO(start)
    major, _ = npy.read_magic(stream)
    # NumPy warns of headers written by Python 2, which it reads correctly all the same.
    with warnings.catch_warnings(action="ignore"):
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = header(stream)
    promised = stream.tell() + math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and (promised != size or min(shape, default=0) < 0):
        raise damaged(content, f"its header promises {promised:,} bytes, and it holds {size:,}")
    flat = Flat(content, offset + stream.tell(), shape[::-1] if fortran else shape, dtype)
    return reverse(flat) if fortran else flat


def _members(file: File) -> Iterator[tuple[str, Readable]]:
    """The arrays of an .npz file, by name."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            raise InputError(f"{file} is a pickle from PyTorch: save k-space with numpy.save")
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as content:
                start = content.read(HEADER)
                # Reading to the end checks the CRC. Unpacking does that for the compressed ones.
                while member.compress_type == zipfile.ZIP_STORED and content.read(BLOCK):
                    pass
            place: tuple[Bytes, int] = Unpacked(file, _blocks, (member.filename,)), 0
            if member.compress_type == zipfile.ZIP_STORED:
                # The data follow zip's local header: 30 bytes, the name and an extra field.
                lengths = struct.unpack("<HH", read_at(stream, member.header_offset + 26, 4))
                place = file, member.header_offset + 30 + sum(lengths)
            yield member.filename.removesuffix(".npy"), _array(start, *place, member.file_size)


def _blocks(file: File, name: str) -> Iterator[bytes]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(name) as content:
        yield from iter(lambda: content.read(BLOCK), b"")


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write the array as it is: (batch..., [depth,] row, column)."""
    with path.open("wb") as stream:
        np.save(stream, image.values)

"""HDF5 files, which hold ISMRMRD, fastMRI and MATLAB 7.3 data."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, damaged
from mmvdist.io.containers.lazy import Box

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(start: bytes) -> bool:
    return SIGNATURE in (start[:8], start[512:520])


@contextmanager
def opened(file: File) -> Iterator["h5py.File"]:
    import h5py

    # A reader needs no lock, and network file systems often refuse one.
    with file.open():
        try:
            root = h5py.File(file.path, "r", locking=False)
        except OSError as error:
            if "lock" not in str(error) and "already open" not in str(error):
                raise
            # This process has the file open already, and HDF5 demands the same flags.
            root = h5py.File(file.path, "r")
        with root:
            yield root


@dataclass(frozen=True)
class Stored:
    """One dataset of an HDF5 file."""

    file: File
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    from_matlab: bool
    fault: str | None  # why the dataset must not be read, if it is damaged

    def __getitem__(self, box: Box) -> NDArray:
        if self.fault:
            raise damaged(self.file, f"{self.key} {self.fault}")
        with opened(self.file) as root:
            return np.asarray(root[self.key][box])


@lru_cache(maxsize=8)
def datasets(file: File) -> dict[str, Stored]:
    """Every dataset in `file` itself, by path. Links to other files are not followed."""
    import h5py

    found = {}

    def note(key: str, item: h5py.HLObject) -> None:
        # MATLAB keeps its own records in groups whose names start with #.
        if isinstance(item, h5py.Dataset) and item.shape is not None and key[:1] != "#":
            if item.is_virtual or item.external:
                raise InputError(f"{file} keeps {key} in other files: copy it in with h5repack")
            labelled = "MATLAB_class" in item.attrs
            found[key] = Stored(file, key, item.shape, item.dtype, labelled, _fault(item))

    with opened(file) as root:
        root.visititems(note)
    return found


def _fault(item: "h5py.Dataset") -> str | None:
    if item.dtype.hasobject:
        return None  # values of variable length are checked as they are read
    if not _is_standard(item.id.get_type()):
        return "has an unknown type of number"
    return None if _is_complete(item) else f"promises {item.shape}, and the file holds less"


def _is_standard(kind: "h5py.h5t.TypeID") -> bool:
    """Whether NumPy has exactly this HDF5 type. Converting a damaged type can crash HDF5."""
    from h5py import h5t

    if kind.get_class() == h5t.COMPOUND:
        members = [kind.get_member_type(at) for at in range(kind.get_nmembers())]
        return all(map(_is_standard, members))
    return kind.get_class() not in (h5t.FLOAT, h5t.INTEGER) or kind == h5t.py_create(kind.dtype)


def _is_complete(item: "h5py.Dataset") -> bool:
    """Whether all of a dataset was written. HDF5 reads the rest as zeros."""
    if item.chunks is None:
        return bool(item.id.get_storage_size() >= math.prod(item.shape) * item.dtype.itemsize)
    counts = [math.ceil(size / chunk) for size, chunk in zip(item.shape, item.chunks, strict=True)]
    return bool(item.id.get_num_chunks() >= math.prod(counts))

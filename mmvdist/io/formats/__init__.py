"""The formats of other programs, one a file.

A module that reads has `recognises(file, start)` and `read(file, hints)`; one that writes has
`SUFFIXES` and `write(image, path, source)`, where `source` is the store that holds the image. Each
imports its library only when a file needs it.
"""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, parsing
from mmvdist.io.containers.lazy import whole
from mmvdist.io.formats import foreign
from mmvdist.io.guessing.arrays import Arrays
from mmvdist.io.hints import Hints

# Readers are tried in this order, which puts those with the surest signatures first.
READERS = ("numpy", "matlab", "mrd_stream", "ismrmrd", "fastmri", "siemens", "bart")
WRITERS = ("nifti", "dicom", "numpy", "bart", "matlab", "fastmri")


def module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def is_store(name: str) -> bool:
    return "://" in name or Path(name).expanduser().is_dir()


def locate(name: str) -> File:
    """The file called `name`, or the header of the BART pair with that stem."""
    stem = not Path(name).exists() and any(Path(name + end).exists() for end in (".hdr", ".cfl"))
    return File.of(f"{name}.hdr" if stem else name)


def read(name: str, hints: Hints) -> xr.Dataset | Arrays:
    """What the file or store `name` holds: a scan if it labels its axes, else its arrays."""
    with parsing(name):
        if is_store(name):
            foreign.check_folder(name)
            return module("zarr").read(name, hints)
        file = locate(name)
        start = file.start()
        foreign.check_containers(file, start)
        for reader in map(module, READERS):
            if reader.recognises(file, start):
                return reader.read(file, hints)
        raise foreign.refusal(file, start)


def knows(name: str) -> bool:
    """Whether the file `name` starts as a scan does, of a format that we read or that we refuse."""
    with suppress(InputError):
        start = (file := File.of(name)).start()
        is_read = any(module(reader).recognises(file, start) for reader in READERS)
        return is_read or foreign.makers_refusal(file, start) is not None
    return False


def read_array(name: str, flag: str) -> tuple[NDArray, bool]:
    """The one array in a file, and whether its format puts the image's axes first."""
    found = read(name, Hints(maps=True))
    if not isinstance(found, Arrays) or len(found.sources) != 1:
        raise InputError(
            f"{name} is not one array: give {flag} a NumPy, MATLAB or BART file that holds no other"
        )
    (source,) = found.sources.values()
    return np.asarray(source[whole(source.shape)]), found.rows_first


def read_trajectory(name: str, scan: str) -> Arrays:
    if not any(Path(name + end).expanduser().exists() for end in ("", ".hdr")):
        raise InputError(f"--trajectory {name} is neither an array in {scan} nor a file: check it")
    found = read(name, Hints())
    if not isinstance(found, Arrays):
        raise InputError(f"{name} is a scan: give --trajectory a BART, MATLAB or NumPy array")
    return found

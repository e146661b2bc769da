"""BART's pairs of files: a text header (.hdr), and complex64 in Fortran order (.cfl)."""

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, damaged, decoded
from mmvdist.io.containers.flat import Flat, reverse
from mmvdist.io.containers.lazy import Mapped, Readable, arranged, long_axes
from mmvdist.io.guessing.arrays import Arrays
from mmvdist.io.guessing.axes import Names
from mmvdist.io.hints import Hints
from mmvdist.notices import log

SUFFIXES = (".cfl", ".hdr")

RANK = 16
# Dimensions 0 to 2 are space or k-space, and 4 counts sets of sensitivity maps.
DIMENSIONS = {3: "coil", 5: "contrast", 6: "set", 10: "frame", 11: "phase", 13: "slice"}
AVERAGES = 14
HEADING = re.compile(r"^\s*#\s*Dimensions\s*$", re.IGNORECASE | re.MULTILINE)


def recognises(file: File, start: bytes) -> bool:
    """A .cfl file has no signature, so it is known by its suffix. A header has its heading."""
    return file.path.suffix.lower() in SUFFIXES or bool(HEADING.search(decoded(start)))


def read(file: File, hints: Hints) -> Arrays:
    header, samples = _partner(file, ".hdr"), _partner(file, ".cfl")
    shape = _shape(header)
    if (promised := 8 * math.prod(shape)) != samples.size:
        cause = f"{header} promises {promised:,} bytes, and it holds {samples.size:,}"
        raise damaged(samples, cause)
    # Axes of length 1 are left out of the flat array: a header may list more than NumPy allows.
    long = long_axes(shape)
    flat = reverse(Flat(samples, 0, tuple(shape[axis] for axis in long[::-1]), np.dtype("<c8")))
    rank = max(RANK, long[-1] + 1 if long else 0)
    source: Readable = arranged(flat, long, range(rank))
    if source.shape[4] > 1 and not (hints.dims or hints.maps):
        raise InputError(
            f"{file} has {source.shape[4]} sets of sensitivity maps in dimension 4, so it is no "
            "k-space: give the scan, or name the axes with --dims"
        )
    if source.shape[AVERAGES] > 1 and not hints.dims:
        log.info("averaging dimension %d of %s (--dims changes that)", AVERAGES, file)
        source = Mapped(source, _averaged, {AVERAGES: 1})
    dims = None if hints.dims else _names(source.shape, hints.trajectory is not None)
    attrs = {"readout": "ky"} if dims and dims[0] == "ky" else {}
    return Arrays(str(file), "BART", {"": source}, True, dims, "pixels", attrs=attrs)


@np.errstate(all="ignore")
def _averaged(values: NDArray) -> NDArray:
    """The mean of the averages in which each sample was measured."""
    counts = np.count_nonzero(values, AVERAGES, keepdims=True).clip(1).astype(np.float32)
    return values.sum(AVERAGES, keepdims=True) / counts


def _partner(file: File, suffix: str) -> File:
    """The file with `suffix` in the pair that `file` belongs to."""
    name = Path(file.name)
    if name.suffix.lower() == suffix or (suffix == ".hdr" and name.suffix.lower() != ".cfl"):
        return file
    for spelling in (suffix, suffix.upper()):
        if file.path.with_suffix(spelling).exists():
            return File.of(name.with_suffix(spelling))
    raise InputError(f"{file} is half of a BART pair: put {name.with_suffix(suffix)} beside it")


def _shape(header: File) -> list[int]:
    text = decoded(header.start(1 << 16))
    heading = HEADING.search(text)
    lines = [line.strip() for line in text[heading.end() if heading else 0 :].splitlines()]
    words = next((line for line in lines if line and line[0] != "#"), "").split()
    if not 0 < len(words) <= 32 or not all(re.fullmatch("0*[1-9][0-9]{0,17}", w) for w in words):
        raise InputError(
            f"{header} is no BART header: it needs the line '# Dimensions', "
            "and under it positive whole numbers with spaces between them"
        )
    return [int(word) for word in words]


def _names(shape: tuple[int, ...], shots: bool) -> Names | None:
    """BART's meaning for each axis, or None if the array does not follow it."""
    space = long_axes(shape[:3])
    if shots:
        names = {1: "sample", 2: "shot"}
    else:
        names = dict(zip(space, ("ky", "kx", "kz"), strict=False))
    names |= {axis: name for axis, name in DIMENSIONS.items() if shape[axis] > 1}
    if any(axis not in names for axis in long_axes(shape)) or len(names) < 2:
        return None
    return [names.get(axis) for axis in range(len(shape))] if shots or len(space) > 1 else None


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write row, column and depth as dimensions 0 to 2, and the others where BART has them.

    Non-Cartesian k-space is (1, sample, shot, coil). Its trajectory goes beside it.
    """
    if image.name == "trajectory":
        image = _in_pixels(source)
    elif image.name == "kspace" and "trajectory" in source:
        _write(_in_pixels(source), path.with_stem(f"{path.stem}_traj"))
    _write(image, path)


def _in_pixels(scan: xr.Dataset) -> xr.DataArray:
    """The trajectory as BART has it: along the image's dimensions 0 to 2, in units of 1/FOV."""
    cycles = scan["trajectory"].drop_vars("axis", errors="ignore").load()
    pixels = cycles * xr.Variable("axis", scan.attrs["recon_shape"])
    return pixels.pad(axis=(3 - pixels.sizes["axis"], 0), constant_values=0).roll(axis=-1)


def _write(image: xr.DataArray, path: Path) -> None:
    places = {"row": 0, "column": 1, "depth": 2, "map_set": 4, "axis": 0, "sample": 1, "shot": 2}
    places |= {name: at for at, name in DIMENSIONS.items()}
    if "frame" not in image.dims:
        places["repetition"] = places["frame"]
    taken = {4, AVERAGES, *(places[str(dim)] for dim in image.dims if dim in places)}
    first = 5 if {"row", "shot"} & set(image.dims) else 0
    free = (at for at in range(first, RANK) if at not in taken)
    axes = {places[str(dim)] if dim in places else next(free): dim for dim in image.dims}
    sizes = [image.sizes[axes[at]] if at in axes else 1 for at in range(RANK)]
    values = image.transpose(*(axes[at] for at in sorted(axes, reverse=True))).values
    np.ascontiguousarray(values, "<c8").tofile(path.with_suffix(".cfl"))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")

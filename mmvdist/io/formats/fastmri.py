"""fastMRI's HDF5 files. An HDF5 file of no known format is read here too, as plain arrays."""

import io
from pathlib import Path

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io.containers import hdf5
from mmvdist.io.containers.file import File
from mmvdist.io.containers.hdf5_heap import read_text
from mmvdist.io.containers.lazy import Complex, Readable, whole
from mmvdist.io.formats import ismrmrd_header
from mmvdist.io.guessing.arrays import Arrays, ends_in_re_im, is_numeric
from mmvdist.io.guessing.axes import Names
from mmvdist.io.hints import Hints
from mmvdist.io.layout import check_limits
from mmvdist.io.raw.placement import thickness
from mmvdist.notices import warn

SUFFIXES = (".h5",)


def recognises(file: File, start: bytes) -> bool:
    return hdf5.is_hdf5(start)


def read(file: File, hints: Hints) -> Arrays:
    stored = hdf5.datasets(file)
    arrays = Arrays(str(file), "HDF5", {k: v for k, v in stored.items() if is_numeric(v.dtype)})
    if "kspace" not in arrays.sources or hints.variable not in (None, "kspace"):
        return arrays
    kspace: Readable = stored["kspace"]
    if ends_in_re_im(kspace):
        kspace = Complex(kspace, len(kspace.shape) - 1)
    if len(kspace.shape) not in (3, 4) or hints.dims or hints.trajectory:
        return arrays
    height, width = kspace.shape[-2:]
    if "ismrmrd_header" not in stored and min(height, width) < kspace.shape[-3] / 2:
        return arrays  # not fastMRI's: its `kspace` seems to have the coils last
    dims: Names = ["slice", "coil", "ky", "kx"] if len(kspace.shape) == 4 else ["slice", "ky", "kx"]
    check_limits(file, dict(zip(dims, kspace.shape, strict=True)))
    attrs = {"readout": "ky"}
    if "ismrmrd_header" in stored:
        attrs |= _geometry(stored["ismrmrd_header"], height, width)
    mask = _mask(stored["mask"], kspace) if "mask" in arrays.sources else None
    return Arrays(str(file), "fastMRI", {"kspace": kspace}, dims=dims, mask=mask, attrs=attrs)


def _geometry(header: hdf5.Stored, height: int, width: int) -> dict:
    """The crop and the voxel size. The header's x is the readout, which is the array's height."""
    stated = ismrmrd_header.parse(read_text(header), header.file)[0]
    encoding, notices = ismrmrd_header.in_millimetres(stated)
    for notice in notices:
        warn(f"{header.file} {notice}")
    (_, *fov), (_, *crop) = encoding.fov, encoding.recon_matrix
    attrs: dict = thickness(encoding)
    if min(crop) >= 1:
        attrs["recon_shape"] = crop[::-1]
    if all(fov):
        attrs["voxel_size_mm"] = [fov[1] / height, fov[0] / width]
    return attrs


def _mask(stored: hdf5.Stored, kspace: Readable) -> xr.Variable:
    """The file's mask, less the zero columns that pad the grid, which it may mark as measured."""
    shape, grid = tuple(size for size in stored.shape if size > 1), kspace.shape[-2:]
    if shape not in (grid, grid[1:]):
        raise InputError(
            f"mask in {stored.file} has shape {stored.shape}, and k-space has a grid of {grid}: "
            "name the axes with --dims, and exact zeros will mark what was not measured"
        )
    middle = slice(kspace.shape[0] // 2, kspace.shape[0] // 2 + 1)
    sample = Complex(kspace)[(middle, *whole(kspace.shape[1:]))]
    filled = (sample != 0).reshape(-1, grid[1]).any(0)
    mask = stored[whole(stored.shape)].reshape(shape) != 0
    mask = mask & filled if filled.any() else mask
    return xr.Variable(("ky", "kx")[-len(shape) :], mask.astype(np.uint8))


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """A submission file: `reconstruction` as (slice, height, width) in single precision."""
    import h5py

    if image.dims[-2:] != ("row", "column") or image.dtype.kind == "c":
        raise InputError(f"{image.name} is no image, as fastMRI's files need: export it to .npy")
    if sum(size > 1 for size in image.shape[:-2]) > 1:
        raise InputError(
            f"{image.name} has dimensions {image.dims}, and fastMRI's files have room for "
            "slices only: export it to .nii.gz, .npy, .cfl or .mat"
        )
    content = io.BytesIO()  # HDF5's own writer crashes the process on a full disk
    with h5py.File(content, "w") as file:
        file["reconstruction"] = image.values.reshape(-1, *image.shape[-2:]).astype(np.float32)
        if "units" in image.attrs:
            file["reconstruction"].attrs["units"] = str(image.attrs["units"])
    path.write_bytes(content.getbuffer())

"""NIfTI-1 images, for viewers. They are written, and not read."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.notices import warn

SUFFIXES = (".nii.gz", ".nii")

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
CLOSE = 0.05  # of a voxel: planes this near to an even stack count as one


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write (column, row, depth or slice, others...), with the affine to the patient's frame.

    Where that is not known, the file says so (both of its transforms have code 0) rather than risk
    swapping left and right.
    """
    import nibabel

    if not {"row", "column"} <= set(image.dims):
        raise InputError(f"{image.name} is no image, as NIfTI needs: export it to .npy or .mat")
    if image.ndim > 7 or max(image.shape) > 32767:
        raise InputError(f"{image.name} is too large for NIfTI: export it to .npy or .cfl")
    image, planes = geometry.as_stack(image, source, path.name)
    third = image.dims[-3]
    order, affine = _placed(image, planes, path.name)
    values = image.isel({third: order}).transpose("column", "row", third, ...).values
    volume = nibabel.Nifti1Image(values, None, dtype=values.dtype)
    if sizes := _voxel_sizes(image):
        volume.header.set_zooms(sizes + [1.0] * (values.ndim - 3))
        volume.header.set_xyzt_units("mm")
    units = f"{image.name} in {image.attrs['units']}" if "units" in image.attrs else None
    unknown = "orientation unknown" if affine is None else None
    notes = "; ".join(filter(None, (units, unknown, image.attrs.get("added_grain"))))
    volume.header["descrip"] = notes.encode("ascii", "replace")
    if affine is not None:
        volume.set_sform(affine, "scanner")
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        if np.allclose(axes.T @ axes, np.eye(3), atol=1e-2):  # the other transform has no shear
            volume.set_qform(affine, "scanner")
    nibabel.save(volume, path)


def _voxel_sizes(image: xr.DataArray) -> list[float]:
    sizes = list(image.attrs.get("voxel_size_mm", ()))[::-1]
    if not sizes or "depth" in image.dims:
        return sizes
    if "slice_position_mm" in image.coords and image.sizes["slice"] > 1:
        return [*sizes, np.median(np.diff(np.sort(image["slice_position_mm"])))]
    return [*sizes, image.attrs.get("slice_thickness_mm", 1.0)]


def _placed(
    image: xr.DataArray, planes: geometry.Planes | None, name: str
) -> tuple[NDArray, NDArray | None]:
    """The order of the planes in space, and the affine if they have one."""
    count = image.shape[-3]
    order = np.arange(count)
    if "slice_position_mm" in image.coords and "depth" not in image.dims:
        order = np.argsort(np.atleast_1d(image["slice_position_mm"]))
    if planes is None:
        return order, None
    corners = planes.corners.reshape(-1, count, 3)
    orientations = planes.orientations.reshape(-1, 3, 3)
    normal, down, across = orientations[0]
    width, height, spacing = _voxel_sizes(image)
    in_space = order if "depth" in image.dims else np.argsort(corners[0] @ normal, kind="stable")
    corners = corners[:, in_space]
    step = (corners[0, -1] - corners[0, 0]) / (count - 1) if count > 1 else spacing * normal
    off_stack = abs(corners - corners[0, 0] - np.outer(range(count), step)).max()
    is_even = off_stack < CLOSE * abs(step @ normal) and np.ptp(orientations, axis=0).max() < 1e-3
    if not is_even:
        warn(
            f"the slices are no even stack, so {name} does not say how they lie in the patient: "
            "export them to .dcm, which places each one"
        )
        return order, None
    affine = np.eye(4)
    affine[:3] = np.column_stack([width * across, height * down, step, corners[0, 0]])
    return in_space, LPS_TO_RAS @ affine

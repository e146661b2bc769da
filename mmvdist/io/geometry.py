"""Where an image lies in the patient: the coordinates that say so, from a header to an export.

They are in DICOM's patient frame (LPS): x to the left, y to the back, z to the head, in mm.
`position_mm` is that of the voxel at n // 2 along every axis, which no centred crop moves.
`orientation` holds the unit vectors along which depth, row and column count up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.notices import warn

POSITION, ORIENTATION = "position_mm", "orientation"
LPS, IMAGE_AXIS = "lps", "image_axis"
DIMS = (LPS, IMAGE_AXIS)


def is_usable(positions: NDArray, orientations: NDArray) -> bool:
    """Whether they are finite, and the directions are of unit length and at right angles."""
    if not (np.isfinite(positions).all() and (abs(orientations) < 2).all()):
        return False
    return np.allclose(orientations @ orientations.mT, np.eye(3), atol=1e-2)


def coordinates(
    dims: Sequence[str], positions: NDArray, orientations: NDArray
) -> dict[str, xr.Variable]:
    """The two coordinates, from arrays that start with the batch dimensions `dims`.

    A coordinate keeps only the batch dimensions along which it varies.
    """
    found = {}
    for name, values, own in (
        (POSITION, positions, [LPS]),
        (ORIENTATION, orientations, [IMAGE_AXIS, LPS]),
    ):
        variable = xr.Variable((*dims, *own), values.astype(float))
        for dim in dims:
            if abs(variable - variable[{dim: 0}]).max() < 1e-4:
                variable = variable[{dim: 0}]
        found[name] = variable
    return found


class Planes(NamedTuple):
    """Where each (row, column) plane of an image lies. Arrays start with its other dimensions."""

    corners: NDArray  # (..., 3): the middle of the plane's first voxel
    orientations: NDArray  # (..., 3, 3)


def as_stack(
    image: xr.DataArray, source: xr.Dataset, output: str
) -> tuple[xr.DataArray, Planes | None]:
    """`image` as (..., depth or slice, row, column), and where its planes lie.

    A single plane gets a `slice` of length 1. If the store `source` does not place the planes, they
    are None, and a warning names the file `output`.
    """
    third = "depth" if "depth" in image.dims else "slice"
    if third not in image.dims:
        image = image.expand_dims(third)
    image = image.transpose(..., third, "row", "column")
    if (planes := _planes(image, source)) is None:
        warn(f"the scan has no geometry, so {output} does not say how it lies in the patient")
    return image, planes


def _planes(image: xr.DataArray, source: xr.Dataset) -> Planes | None:
    sizes = source.attrs.get("voxel_size_mm")
    if sizes is None or not {POSITION, ORIENTATION} <= set(source.coords):
        return None
    others = {dim: image.sizes[dim] for dim in image.dims[:-2]}
    position, orientation = source[POSITION].variable, source[ORIENTATION].variable
    if not {*position.dims, *orientation.dims} <= {*others, *DIMS}:
        return None
    position = position.set_dims({**others, LPS: 3})
    orientation = orientation.set_dims({**others, IMAGE_AXIS: 3, LPS: 3})
    if not is_usable(position.values, orientation.values):
        return None
    corners = position
    for axis, (dim, size) in enumerate(zip(("column", "row", "depth"), sizes[::-1], strict=False)):
        steps = xr.Variable(dim, np.arange(image.sizes[dim])) if dim == "depth" else 0
        from_middle = steps - image.sizes[dim] // 2
        corners = corners + orientation[{IMAGE_AXIS: 2 - axis}] * size * from_middle
    return Planes(corners.values, orientation.values)

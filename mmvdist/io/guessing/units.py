"""The units of a trajectory, and the size of the image that it implies."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import mapped, preview
from mmvdist.io.hints import UNITS, Hints
from mmvdist.io.layout import GRID, check_limits
from mmvdist.notices import log, warn

SLACK = 1.05  # measured trajectories overshoot the edge of k-space a little
SPELLED = {
    "cycles": "cycles per pixel",
    "radians": "radians per pixel",
    "pixels": "pixels (1/FOV)",
    "1/m": "cycles per metre",
}


def in_cycles(
    scan: xr.Dataset, hints: Hints, stated: str | None, what: str, planes: int = 0
) -> xr.Dataset:
    """`scan` with its `trajectory` in cycles per pixel, and `recon_shape` set to its image's size.

    `stated` are the units that the format prescribes, if it does. `planes` is the depth of a stack
    of stars, whose kz is in cycles per pixel already, and 0 for any other scan.
    """
    with np.errstate(all="ignore"):
        units, scale, shape = _units_and_shape(scan, hints, stated, what, planes)
    if units != "cycles":
        variable = scan["trajectory"].variable
        divide = partial(np.multiply, (1 / scale).astype(variable.dtype))
        scan = scan.assign(trajectory=mapped(variable, divide, {"axis": len(scale)}))
    scan = scan.copy()
    if hints.fov_mm:
        scan.attrs["voxel_size_mm"] = (_field_of_view(scan, hints, what) / shape).tolist()
    elif "voxel_size_mm" in scan.attrs:
        # A larger matrix widens the field of view. Units of 1/FOV fix it, so the voxels shrink.
        is_fixed = units in ("pixels", "1/m")
        finer = np.divide(scan.attrs.get("recon_shape", shape), shape) if is_fixed else 1
        scan.attrs["voxel_size_mm"] = np.multiply(scan.attrs["voxel_size_mm"], finer).tolist()
    return scan.assign_attrs(recon_shape=shape)


def _units_and_shape(
    scan: xr.Dataset, hints: Hints, stated: str | None, what: str, planes: int
) -> tuple[str, NDArray, list[int]]:
    """The trajectory's units, one cycle per pixel in them for each axis, and the image's shape.

    They come from the hints, else from the file, else from the numbers. The user is told.
    """
    variable = scan["trajectory"].variable
    rank = variable.shape[-1]
    matrix = hints.matrix or scan.attrs.get("recon_shape")
    if rank not in (2, 3):
        raise InputError(f"the trajectory of {what} has {rank} coordinates: it needs 2 or 3")
    if planes and matrix is not None and len(matrix) < 3:
        matrix = (planes, matrix[0], matrix[-1])
    if matrix is not None and len(matrix) not in (1, rank):
        raise InputError(f"the trajectory of {what} has {rank} axes: give --matrix as many sizes")
    points = preview(variable).astype(float)
    if not np.isfinite(points).all() or not points.reshape(-1, rank).any(0).all():
        raise InputError(f"the trajectory of {what} is not finite, or is zero: check --trajectory")
    reach = abs(points).reshape(-1, rank).max(0)
    steps = np.linalg.norm(np.diff(points, axis=-2), axis=-1)
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0

    metres = _field_of_view(scan, hints, what) / 1e3
    known = hints.units or (stated if stated in UNITS else None)
    in_plane = slice(1 if planes else 0, None)
    units = known or _evident_units(reach[in_plane], step, metres[in_plane], matrix, hints, what)
    scale, to_pixels = np.full(rank, 2 * np.pi if units == "radians" else 1.0), np.ones(rank)
    if units == "1/m":
        if not metres[in_plane].all():
            raise InputError(f"the trajectory of {what} is in 1/m: add its field of view, --fov-mm")
        to_pixels[in_plane] = metres[in_plane]
    if units in ("pixels", "1/m"):
        # `span` is the least matrix that holds the trajectory. Similar reaches count as equal.
        span = np.where(reach > 0.8 * reach.max(), reach.max(), reach) * to_pixels
        span = 2 * np.ceil(span - 1e-3)
        span[0] = planes or span[0]
        matrix = span if matrix is None else np.broadcast_to(matrix, rank)
        # A header's matrix may leave out the oversampling that its trajectory counts.
        scale[:] = matrix if hints.matrix else np.where(span > SLACK * matrix, span, matrix)
        scale /= to_pixels
    if planes:
        scale[0] = 1
    if (reach > SLACK * scale / 2).any():
        raise InputError(
            f"the trajectory of {what} reaches {reach.max():.4g}, past the edge of k-space in "
            f"{SPELLED[units]}: check --trajectory-units and --matrix"
        )

    if matrix is None:
        side = _spoke_matrix(points / scale, step / scale[-1], what)
        matrix = (planes, side, side) if planes else side
    shape = [int(size) for size in np.broadcast_to(matrix, rank)]
    check_limits(f"the image of {what}", dict(zip(GRID[-rank:], shape, strict=True)))
    # Radians and pixels can look just like 1/m or 1/cm, so only a guess of cycles is safe.
    if known is None and units != "cycles" and not (units == "1/m" and hints.fov_mm):
        warn(
            f"the units of the trajectory of {what} are a guess: check them, and state "
            f"--trajectory-units {units}"
        )
    log.info(
        f"the trajectory of {what} reaches {reach.max():.4g} and is read in {SPELLED[units]} "
        f"(--trajectory-units), for an image of {' x '.join(map(str, shape))} (--matrix)"
    )
    return units, scale, shape


def _field_of_view(scan: xr.Dataset, hints: Hints, what: str) -> NDArray:
    """In mm for each axis: as the user states it, or else the header. 0 if neither does."""
    rank = scan.sizes["axis"]
    if hints.fov_mm is None:
        return np.multiply(
            scan.attrs.get("voxel_size_mm", [0] * rank), scan.attrs.get("recon_shape", 0)
        )
    if len(hints.fov_mm) not in (1, rank):
        raise InputError(f"the trajectory of {what} has {rank} axes: give --fov-mm as many sizes")
    return np.resize(hints.fov_mm, rank)


def _evident_units(
    reaches: NDArray,
    step: float,
    metres: NDArray,
    matrix: Sequence[int] | None,
    hints: Hints,
    what: str,
) -> str:
    """The units in which the trajectory ends at the edge of k-space. Others are not guessed."""
    reach = reaches.max()
    if 0.45 <= reach <= 0.5 * SLACK:
        return "cycles"
    if 0.9 * np.pi <= reach <= np.pi * SLACK:
        return "radians"
    if hints.fov_mm or (matrix and 0.9 <= 2 * (reaches * metres).max() / max(matrix) <= SLACK):
        return "1/m"
    if reach >= 7 and 0 < step <= SLACK:
        return "pixels"
    raise InputError(
        f"the trajectory of {what} reaches {reach:.4g}, which does not show its units: state "
        "them with --trajectory-units cycles, radians or pixels (1/FOV), or for 1/m give --fov-mm"
    )


def _spoke_matrix(cycles: NDArray, step: float, what: str) -> int:
    """The image size that the spacing along straight spokes implies. Curved paths are refused."""
    first = cycles.reshape(-1, *cycles.shape[-2:])[0]
    length = np.linalg.norm(np.diff(first, axis=0), axis=-1).sum()
    if not step or np.linalg.norm(first[-1] - first[0]) < 0.9 * length:
        raise InputError(
            f"the trajectory of {what} does not show the size of the image: give it with --matrix"
        )
    # Spokes that include both ends of [-0.5, 0.5] have one step fewer than samples.
    return len(first) if abs(1 / step - len(first)) < 1.5 else round(1 / step)

"""The grid of a Cartesian raw scan: its size, where each readout lies on it, and its crop."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import damaged
from mmvdist.io.layout import GRID, check_limits
from mmvdist.io.raw.readouts import IMAGE, Encoding, Measurement, kept

MAX_ACCELERATION = 1000  # a header whose grid is emptier than this counts as damaged


def whole_length(stated: NDArray, count: NDArray) -> NDArray:
    """The length of the axis whose middle is k = 0, for a header that gives no centre.

    The readouts span `count` lines, and the header's matrix has `stated`. That is believed if it
    could be the whole grid of a partial Fourier scan.
    """
    return np.where((count <= stated) & (stated < 2 * count), stated, count)


def drop_stale_oversampling(measurement: Measurement) -> None:
    """Mend a header that still has the readout's oversampling after that was taken out."""
    encoding, image = measurement.encoding, measurement.having(IMAGE)
    (depth, lines, stated), wanted = encoding.matrix, encoding.recon_matrix[2]
    first, stop = kept(image)
    is_centred = abs(image["centre"][:, 2] - (first + stop) / 2) <= 1
    is_unset = image["centre"][:, 2] == 0
    if stated == 2 * wanted and np.all((stop - first == wanted) & (is_centred | is_unset)):
        thick, high, wide = encoding.fov
        matrix, fov = (depth, lines, wanted), (thick, high, wide / 2)
        measurement.encoding = replace(encoding, matrix=matrix, fov=fov)
        measurement.notices.append(
            f"has a header for readouts of {stated:.0f} samples, and centred ones of {wanted:.0f}: "
            "their oversampling is taken to have been removed"
        )


def place(measurement: Measurement) -> tuple[NDArray, bool]:
    """Set each readout's `start`. Returns the grid (z, y, x), and whether the header fits it."""
    table, encoding = measurement.table, measurement.encoding
    image = table["role"] & IMAGE != 0
    index = np.pad(table["index"], ((0, 0), (0, 1)))
    low, high = index.copy(), index + 1
    low[:, 2], high[:, 2] = kept(table)
    first, stop = low[image].min(0), high[image].max(0)
    if stop[1] - first[1] == 1:
        raise InputError(
            f"{measurement.file} has all its readouts on one line, so it is no Cartesian image: "
            "if it is a non-Cartesian one, add --trajectory FILE"
        )
    stated, centre = np.array(encoding.matrix, int), table["centre"].copy()
    if stop[0] - first[0] == 1:
        stated[0], centre[:, 0] = 1, first[0]
    # A stated centre that lies outside the measured range is wrong.
    astray = (centre > 0) & ((centre < first) | (centre >= stop)) & image[:, None]

    def fit(counts: NDArray) -> tuple[NDArray, NDArray]:
        """The origin of each readout, by default in the middle of `counts`, and the least grid."""
        middle = np.column_stack([np.tile(counts[:2], (len(table), 1)), table["samples"]]) // 2
        origin = np.where((centre > 0) & ~astray, centre, middle)
        below, above = (origin - low)[image].max(0), (high - origin)[image].max(0)
        return origin, np.maximum(2 * below, 2 * above - 1)

    origin, grid = fit(whole_length(stated, stop))
    # Scanners round, so a few lines more or fewer than stated are no contradiction.
    wrong = (stop - first > 1.1 * stated + 1) | (grid + 8 < encoding.least_coverage * stated)
    holds = not wrong.any() and not astray.any()
    origin, grid = (origin, np.maximum(grid, stated)) if holds else fit(stop)
    _check_grid(measurement, grid, table[image])
    table["start"] = index - origin + grid // 2
    return grid, holds


def _check_grid(measurement: Measurement, grid: NDArray, image: NDArray) -> None:
    """Refuse a grid that is past our limits, or that the readouts leave almost empty."""
    sizes = dict(zip(GRID, grid.tolist(), strict=True))
    check_limits(measurement.file, {"coil": int(image["coils"][0]), **sizes})
    problems = math.prod(len(np.unique(counter)) for counter in image["counters"].T)
    promised, held = problems * math.prod(sizes.values()), int(image["samples"].sum())
    if promised > MAX_ACCELERATION * held:
        cause = f"its header promises {promised:,} samples a coil, and it holds {held:,}"
        raise damaged(measurement.file, cause)


def image_sizes(encoding: Encoding, grid: NDArray) -> dict[str, object]:
    """The attributes that give an image on `grid` its crop and its proportions."""
    axes = slice(1 if grid[0] == 1 else 0, 3)
    stated = np.array([encoding.fov, encoding.recon_fov, encoding.recon_matrix], float)
    fov, wanted, matrix = stated[:, axes]
    size = grid[axes]
    attrs: dict[str, object] = {}
    if fov.all() and wanted.all():
        crop = size * wanted / fov
        crop = np.where(abs(crop - matrix) <= 0.01 * matrix + 0.5, matrix, crop.round())
        attrs["recon_shape"] = crop.clip(1, size).astype(int).tolist()
    elif matrix.all():
        attrs["recon_shape"] = matrix.clip(1, size).astype(int).tolist()
    if fov.all():
        attrs["voxel_size_mm"] = (fov / size).tolist()
    return attrs | (thickness(encoding) if grid[0] == 1 else {})


def thickness(encoding: Encoding) -> dict[str, object]:
    """The attribute for a slice. The encoded space's thickness includes any oversampling."""
    size = encoding.recon_fov[0] or encoding.fov[0]
    return {"slice_thickness_mm": float(size)} if size else {}

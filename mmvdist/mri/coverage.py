"""Which samples of a Cartesian grid were measured, and what that pattern says about the scan.

A pattern is a boolean array on the grid. The centre of k-space is at `size // 2`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from mmvdist.arrays import Mask, last_axes

STRAY = 0.005  # the share of exact zeros on measured lines that is put down to chance
# The levels, as shares of the peak, below which rounding errors are looked for.
ROUNDING = (1e-6, 3e-7, 1e-7, 3e-8, 1e-10, 1e-13)


def measured(kspace: NDArray, mask: ArrayLike | None = None) -> Mask:
    """Where `kspace` (coil, *grid) was measured, as booleans on the grid.

    A sample that is zero in every coil was not measured, unless it is a stray zero on a line that
    otherwise was. Neither was any outside a `mask` that broadcasts to the grid. Without a mask,
    rounding errors count as zeros.
    """
    if mask is None:
        return _with_signal(kspace, is_exact=False)
    stated = np.broadcast_to(np.asarray(mask) != 0, kspace.shape[1:])
    if kspace[0][stated].all() or not kspace.any():
        return stated.copy()
    return stated & _with_signal(kspace, is_exact=True)


def _with_signal(kspace: NDArray, is_exact: bool) -> Mask:
    size = np.zeros(kspace.shape[1:], np.result_type(kspace.real.dtype, np.float32))
    for coil in kspace:
        np.maximum(size, abs(coil), out=size)
    nonzero = ~(size <= (0 if is_exact else _rounding_error(size)))
    if nonzero.all() or not nonzero.any():
        return nonzero
    lines = min((whole_lines(nonzero, axis) for axis in range(size.ndim)), key=np.count_nonzero)
    holes = np.count_nonzero(lines) - np.count_nonzero(nonzero)
    # Rounding to whole numbers leaves fewer zeros than samples one step away from zero.
    step = size[nonzero].min()
    rounded = np.count_nonzero(size[nonzero] <= 1.5 * step) if size.max() / 16 > step else 0
    return lines if holes <= max(STRAY * np.count_nonzero(lines), rounded, 1) else nonzero


def _rounding_error(size: NDArray) -> float:
    """The largest magnitude that a DFT and its inverse have left in the gaps, or 0 if none.

    Rounding errors lie far below the peak, and an empty decade separates them from the samples.
    """
    peak, small = size.max(), size[size > 0]
    if not np.isfinite(peak) or not small.size or small.min() > ROUNDING[0] * peak:
        return 0.0
    for level in np.multiply(ROUNDING, float(peak)):
        below, within = np.mean(small < level), np.mean((level <= small) & (small < 10 * level))
        if 0.02 < below < 0.99 and within < 0.01 * min(below, 1 - below):
            return float(3 * level)
    return 0.0


def padding(pattern: Mask) -> Mask:
    """The zeros that only pad the grid: borders on both sides, far wider than any gap inside.

    Where one side has more, the rest is a gap of partial Fourier. More zeros than samples are no
    padding, but a scan of the centre alone.
    """
    found = np.zeros(pattern.shape, bool)
    for axis, size in enumerate(pattern.shape):
        places = _measured_indices(pattern, axis)
        if places.size < 2:
            continue
        sides, widest_gap = (places[0], size - 1 - places[-1]), np.diff(places).max() - 1
        if 2 * widest_gap + 1 < min(sides) <= size / 4:
            before, after = sides if abs(sides[0] - sides[1]) <= 2 else [min(sides)] * 2
            along = np.moveaxis(found, axis, 0)
            along[:before] = along[size - after :] = True
    return found


def whole_lines(pattern: Mask, axis: int) -> Mask:
    """`pattern` with each of its lines along `axis` filled to the extent of all of them."""
    others = tuple(other for other in range(pattern.ndim) if other != axis)
    return np.asarray(pattern.any(axis, keepdims=True) & pattern.any(others, keepdims=True))


def is_whole_along(pattern: Mask, axis: int) -> bool:
    """Whether the lines along `axis` are all the same run of samples, through the centre."""
    places = _measured_indices(pattern, axis)
    whole = len(places) > pattern.shape[axis] / 2 and np.ptp(places) + 1 == len(places)
    return bool(whole and (pattern == whole_lines(pattern, axis)).all())


def varying_axes(*arrays: NDArray) -> list[int]:
    """The axes, counted from the end, along which any of these arrays on the grid changes."""
    axes = last_axes(arrays[0].ndim)
    return [axis for axis in axes if any(np.diff(array, axis=axis).any() for array in arrays)]


def acceleration(pattern: Mask) -> float:
    """The number of samples on the grid for each one that was measured."""
    count = np.count_nonzero(pattern)
    return pattern.size / count if count else float("inf")


def readout_axis(pattern: Mask) -> int | None:
    """The axis along which whole lines were measured, if the pattern singles one out."""
    if not pattern.any():
        return None
    box = pattern[tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(pattern))]
    whole = [axis for axis in range(box.ndim) if (box.all(axis) == box.any(axis)).all()]
    return whole[0] if len(whole) == 1 else None


def line_axis(pattern: Mask) -> int | None:
    """The axis along which the lines are longest, if they are whole but for a few holes."""
    sizes = [np.count_nonzero(whole_lines(pattern, axis)) for axis in range(pattern.ndim)]
    whole = [axis for axis, size in enumerate(sizes) if size <= (1 + STRAY) * pattern.sum()]

    def longest_run(axis: int) -> int:
        places = _measured_indices(pattern, axis)
        return len(places) if np.ptp(places) + 1 == len(places) else 0

    best = max(whole, key=longest_run, default=None)
    return best if best is not None and longest_run(best) else None


def calibration_region(pattern: Mask, offset: Sequence[int] | None = None) -> tuple[slice, ...]:
    """A fully measured box, grown side by side from the centre n // 2, or `offset` from it.

    Its slices are empty if that sample itself was not measured.
    """
    seed = np.array(pattern.shape) // 2 + (0 if offset is None else np.array(offset))
    box = [slice(at, at + 1) for at in seed.tolist()]
    if not pattern[tuple(box)].all():
        return tuple(slice(side.start, side.start) for side in box)
    sides = [(axis, step) for axis in range(pattern.ndim) for step in (-1, 1)]
    while sides:
        for axis, step in tuple(sides):
            start, stop = box[axis].start, box[axis].stop
            at = start - 1 if step < 0 else stop
            face = (*box[:axis], slice(at, at + 1), *box[axis + 1 :])
            if 0 <= at < pattern.shape[axis] and pattern[face].all():
                box[axis] = slice(min(start, at), max(stop, at + 1))
            else:
                sides.remove((axis, step))
    return tuple(box)


def stays_folded(pattern: Mask, limit: float) -> bool:
    """Whether some alias of a pixel has at least `limit` times the pixel's own strength."""
    point_spread = abs(fft.fftn(pattern)) / max(np.count_nonzero(pattern), 1)
    # Within a tenth of the field of view, the point spread is blur and no alias.
    distances = [abs(fft.fftfreq(size)) for size in pattern.shape]
    is_far = np.max(np.meshgrid(*distances, indexing="ij"), 0) > 0.1
    return bool(point_spread[is_far].max(initial=0) >= limit)


def _measured_indices(pattern: Mask, axis: int) -> NDArray:
    """The indices along `axis` at which any sample was measured."""
    others = tuple(other for other in range(pattern.ndim) if other != axis)
    return np.flatnonzero(pattern.any(others))

"""Naming the axes of an array that has no labels."""

import difflib
from collections.abc import Sequence

import numpy as np

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import Readable, long_axes, whole
from mmvdist.io.guessing.domain import power, radius
from mmvdist.io.layout import sampled_dims, usual_name

USUAL_COILS = 128  # a longer axis is taken for the coils only if --dims says so

Names = list[str | None]  # None marks an axis of length 1 that is dropped


def given_names(dims: Sequence[str], shape: Sequence[int], what: str) -> Names:
    """A name for each axis of `shape`, from the user's `dims`. Axes of length 1 need no name."""
    names = [usual_name(dim) for dim in dims]
    for name in names:
        typo = name != "coil" and difflib.get_close_matches(name, ["coil"], cutoff=0.7)
        if typo or not name.isidentifier() or names.count(name) > 1:
            raise InputError(
                f"--dims cannot have {name!r} there: give each axis its own name, from coil, "
                "kz, ky, kx (or shot, sample) and batch names such as slice"
            )
    if not sampled_dims(names):
        raise InputError(f"--dims {','.join(dims)} needs ky and kx, or shot and sample")
    every, long = range(len(shape)), long_axes(shape)
    for axes in (every, long, every[: len(names)]):
        if len(axes) == len(names) and set(long) <= set(axes):
            return [names[axes.index(axis)] if axis in axes else None for axis in every]
    raise InputError(
        f"{what} has shape {tuple(shape)}, and --dims names {len(names)} axes: name each of them"
    )


def guessed_names(source: Readable, rows_first: bool, what: str) -> Names:
    """The only plausible names for the axes of `source`. The format's usual order is tried first.

    That order is (ky, kx, coil) if `rows_first`, as in MATLAB, and else (slice, coil, ky, kx).
    """
    shape = source.shape
    long = long_axes(shape)
    names: dict[int, str] = {}
    if len(shape) == 4 and not rows_first and min(shape[2:]) > 1 and _could_be_coils(shape[1:], 0):
        return ["slice", "coil", "ky", "kx"]
    if len(long) == 3 and (coil := _coil_axis(source, long, rows_first)) is not None:
        names[coil] = "coil"
    rest = [axis for axis in long if axis not in names]
    if len(rest) == 2:
        names.update(zip(rest, ("ky", "kx"), strict=True))
        return [names.get(axis) for axis in range(len(shape))]
    if len(long) < 2:
        raise InputError(f"{what} has shape {shape}: k-space needs at least the axes ky and kx")
    examples = {
        3: "coil,ky,kx or ky,kx,coil or kz,ky,kx",
        4: "ky,kx,coil,slice or ky,kx,slice,coil or ky,kx,kz,coil or slice,coil,ky,kx",
    }.get(len(long), "slice,contrast,coil,ky,kx or ky,kx,kz,coil,frame")
    raise InputError(
        f"{what} has shape {shape}, which can be read in several ways: "
        f"name its axes with --dims, such as {examples}"
    )


def _could_be_coils(sizes: Sequence[int], at: int) -> bool:
    return sizes[at] <= min(USUAL_COILS, 2 * min(sizes))


def _coil_axis(source: Readable, axes: Sequence[int], rows_first: bool) -> int | None:
    """Which of three long `axes` holds the coils, or None if that cannot be told."""
    sizes = [source.shape[axis] for axis in axes]
    usual = 2 if rows_first else 0
    plausible = [at for at in range(3) if _could_be_coils(sizes, at)]
    if usual in plausible and sizes[usual] == min(sizes):
        return axes[usual]
    if len(plausible) == 1:
        return axes[plausible[0]]
    if not plausible or np.prod(sizes, dtype=float) > 1 << 24:
        return None
    # The sizes leave it open, but k-space peaks along its own axes and not along the coils.
    energy = power(source[whole(source.shape)])
    peakless = [axis for axis in axes if radius(energy, axis) > 0.1]
    if len(peakless) == 1:
        return peakless[0]
    return axes[usual] if sizes[usual] <= USUAL_COILS and not rows_first else None

"""Simultaneous slices as a scan in which each slice stands alone.

A slice's k-space is its group's, moved so that this slice lies in place. Beside it stand the
references of the others, moved as they then appear. So any selection of slices is a whole scan.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.lazy import Box, Readable, extent, whole
from mmvdist.io.raw.readouts import COUNTERS
from mmvdist.io.raw.simultaneous import shifts
from mmvdist.notices import log, warn

LEAD = len(COUNTERS)  # the sources are (*counters, coil, z, y, x), with the slice first


@dataclass(frozen=True)
class Separated:
    source: Readable
    shifts: tuple[float, ...]  # of each slice
    dtype = np.dtype(np.complex64)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __getitem__(self, box: Box) -> NDArray:
        values = self.source[(*box[:-2], slice(0, self.shape[-2]), box[-1])]
        moved = map(shifts.shifted, values, np.negative(self.shifts[box[0]]))
        return np.stack(list(moved))[..., box[-2], :]


@dataclass(frozen=True)
class Overlapping:
    """(*counters, other slice, coil, z, y, x)."""

    references: Readable
    shifts: tuple[float, ...]
    others: tuple[tuple[int, ...], ...]  # for each slice, the rest of its group
    dtype = np.dtype(np.complex64)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.references.shape
        return (*shape[:LEAD], len(self.others[0]), *shape[LEAD:])

    def __getitem__(self, box: Box) -> NDArray:
        values = np.empty(extent(box), self.dtype)
        rest = (*box[1:LEAD], *box[LEAD + 1 : -2], slice(0, self.shape[-2]), box[-1])
        for into, own in zip(values, range(self.shape[0])[box[0]], strict=True):
            for place, other in enumerate(self.others[own][box[LEAD]]):
                lines = self.references[(slice(other, other + 1), *rest)][0]
                moved = shifts.shifted(lines, self.shifts[other] - self.shifts[own])
                into[..., place, :, :, :, :] = moved[..., box[-2], :]
        return values


def separate(
    kspace: Readable,
    references: Readable,
    groups: NDArray,
    given: Sequence[float] | None,
    has_ghost: bool,
    name: object,
) -> tuple[Separated, Overlapping]:
    """`groups` has the slices' indices as (group, member). The members' shifts may be `given`."""
    members = groups[len(groups) // 2]
    if given is None:
        each_alone = np.stack([_first(references, member) for member in members])
        found, is_clear = shifts.find(_first(kspace, members[0]), each_alone, has_ghost)
        words = ",".join(map(str, found))
        if not is_clear:
            raise InputError(
                f"{name} has {len(members)} slices at once, and its reference lines do not clearly "
                "show how they are shifted: give each one's share of the field of view, of which "
                f"the likeliest is --slice-shifts {words}"
            )
        log.info("%s has slices at once, shifted by %s (--slice-shifts)", name, words)
        if not any(found):
            warn(
                f"{name} has slices at once that are not shifted against their reference lines: if "
                "those were shifted too, so are the images (--slice-shifts confirms that none is)"
            )
        given = list(map(float, found))
    if len(given) != len(members):
        raise InputError(f"{name} has {len(members)} slices at once: give as many --slice-shifts")
    place = {
        int(own): (group, shift)
        for group in groups
        for own, shift in zip(group, given, strict=True)
    }
    each = tuple(place[own][1] for own in range(groups.size))
    others = tuple(tuple(int(n) for n in place[own][0] if n != own) for own in range(groups.size))
    return Separated(kspace, each), Overlapping(references, each, others)


def _first(source: Readable, number: int) -> NDArray:
    """(coil, y, x) of one slice's first image."""
    box = (slice(number, number + 1), *whole((1,) * (LEAD - 1)), *whole(source.shape[LEAD:]))
    return np.asarray(source[box]).reshape(source.shape[LEAD], *source.shape[-2:])

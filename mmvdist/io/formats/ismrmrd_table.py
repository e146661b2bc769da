"""ISMRMRD's acquisitions as a table of readouts. Versions 1 and 2 of the format share this."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, damaged
from mmvdist.io.formats import ismrmrd_header
from mmvdist.io.raw import readouts
from mmvdist.io.raw.readouts import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    UNUSED,
    Encoding,
    Measurement,
    has_signal,
)


def _bits(*flags: int) -> np.uint64:
    """The bit mask of ISMRMRD's acquisition flags, which are numbered from 1."""
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


IS_NOISE, IS_CALIBRATION, IS_CALIBRATION_AND_IMAGE, IS_REVERSE = map(_bits, (19, 20, 21, 22))
# Navigators, phase correction, feedback, dummy scans and phase stabilisation.
IS_OTHER = _bits(23, 24, 26, 27, 28, 30, 31)
IS_PHASE_CORRECTION = _bits(24)
IS_COIL_CORRECTION = _bits(29)
IS_COMPRESSED = _bits(53, 54, 55, 56)


def measurement(file: File, format: str, table: NDArray, spaces: list[Encoding]) -> Measurement:
    """Complete `table` from its readouts' flags and from the header's encodings, `spaces`.

    Only the encoding with the most imaging lines is kept, with any reference lines that fit it.
    """
    flags = table["flags"]
    if (flags[flags & IS_OTHER == 0] & IS_COMPRESSED).any():
        raise InputError(f"{file} holds compressed acquisitions: save it without compression")
    marks = (flags & bit != 0 for bit in (IS_NOISE, IS_CALIBRATION_AND_IMAGE, IS_CALIBRATION))
    table["role"] = np.where(flags & IS_OTHER == 0, readouts.roles(*marks), UNUSED)
    table["role"][flags & (IS_PHASE_CORRECTION | IS_COMPRESSED) == IS_PHASE_CORRECTION] = NAVIGATOR
    table["reversed"] = flags & IS_REVERSE != 0
    space = np.where(has_signal(table), table["encoding"], 0)
    if (space >= len(spaces)).any():
        raise damaged(file, "an acquisition refers to an encoding that its header lacks")
    table["centre"][:, :2] = np.array([each.centre for each in spaces])[space]
    notices = _sort_out_coil_correction(table)
    main = int(np.bincount(space[table["role"] & IMAGE != 0], minlength=1).argmax())
    notices += ismrmrd_header.in_millimetres(spaces[main])[1]
    is_own = np.where(space == main, table["role"] & IMAGE != 0, has_signal(table))
    spaces = [
        _with_oversampling(ismrmrd_header.in_millimetres(each)[0], table[is_own & (space == n)])
        for n, each in enumerate(spaces)
    ]
    encoding = spaces[main]
    # Reference lines from another encoding fit the grid only if they share its field of view.
    fits = np.array([np.allclose(each.fov, encoding.fov, 0.01) for each in spaces])
    reference = (space != main) & (table["role"] == CALIBRATION) & fits[space]
    if reference.any():
        encoding = replace(encoding, calibration="separate")
    if (foreign := (space != main) & has_signal(table) & ~reference).any():
        table["role"][foreign] = UNUSED
        notices.append(
            f"has {foreign.sum()} readouts of other encodings than number {main}: left out"
        )
    return Measurement(file, format, table, encoding, notices)


def _with_oversampling(encoding: Encoding, lines: NDArray) -> Encoding:
    """EPI's header states the matrix that its `lines` span, however many samples they have."""
    (depth, height, stated), (thick, high, wide) = encoding.matrix, encoding.fov
    samples = float(lines["samples"].max(initial=0))
    are_all_used = encoding.trapezoid or not lines["discard"].any()
    if not (encoding.epi and are_all_used and 0 < stated < samples):
        return encoding
    matrix, fov = (depth, height, samples), (thick, high, wide * samples / stated)
    return replace(encoding, matrix=matrix, fov=fov)


def _sort_out_coil_correction(table: NDArray) -> list[str]:
    """Keep the readouts with flag 29 if they are lines of the image.

    The flag stands for a scan that corrects the coils' shading. But Siemens' converter also sets it
    on imaging lines that had another receiver gain. Those are like the others, and fill their gaps.
    """
    flagged = (table["flags"] & IS_COIL_CORRECTION != 0) & has_signal(table)
    if not flagged.any():
        return []
    kinds = readouts.columns(table, "encoding", "samples", "coils")
    places = np.hstack([kinds, readouts.columns(table, "counters", "index", "average", "role")])
    others = ~flagged & (table["role"] & IMAGE != 0)
    is_alike = set(map(bytes, kinds[flagged])) <= set(map(bytes, kinds[others]))
    overlap = set(map(bytes, places[flagged])) & set(map(bytes, places[others]))
    if others.any() and (overlap or not is_alike):
        table["role"][flagged] = UNUSED
        return []
    return [
        f"has {flagged.sum()} imaging lines with flag 29, as for another receiver gain: they are "
        "used, and left uncorrected"
    ]

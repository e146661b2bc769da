"""A raw scan in the order of its Pulseq sequence: each readout's place, echo and slice.

Counters that the sequence set by labels stay. The line and the partition come from the gradients.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio
from mmvdist.errors import InputError
from mmvdist.io.containers.file import File
from mmvdist.io.raw.epi.ramps import regrid
from mmvdist.io.raw.pulseq import seq_file
from mmvdist.io.raw.pulseq.places import placed
from mmvdist.io.raw.readouts import (
    COUNTERS,
    IMAGE,
    NAVIGATOR,
    NOISE,
    UNUSED,
    Measurement,
    has_signal,
)

SAME_TIME = 1e-5  # seconds, within which two echo times are one


def follow(measurement: Measurement, file: File) -> None:
    """Rewrite the measurement's table and encoding by the sequence in `file`."""
    table = measurement.table
    sequence = seq_file.read(file, int(table["samples"].sum(dtype=np.int64)))
    if len({sequence.signature, measurement.encoding.signature} - {""}) > 1:
        raise InputError(
            f"{file} has another signature than the sequence that {measurement.file} played: give "
            "--sequence that one, or if they are the same, delete the section [SIGNATURE]"
        )
    starts = _aligned(measurement, file, len(sequence.k))
    # Before the first pulse there is only noise, and with no gradient there is no image.
    excitations = np.searchsorted(sequence.excitations, sequence.times[starts]) - 1
    table["role"][(excitations < 0) & (table["role"] != UNUSED)] = NOISE
    stops = np.minimum(starts + table["samples"], len(sequence.k))
    moves = np.array(
        [np.ptp(sequence.k[a:b], axis=0).any() for a, b in zip(starts, stops, strict=True)]
    )
    table["role"][~moves & (table["role"] != NOISE)] = UNUSED
    if not (table["role"] & IMAGE).any():
        raise InputError(f"{file} has no readouts under a gradient, so it makes no image")
    chosen = has_signal(table) | (table["role"] == NAVIGATOR)
    rows, starts, excitations = table[chosen], starts[chosen], excitations[chosen]
    paths = [sequence.k[a:b] for a, b in zip(starts, stops[chosen], strict=True)]
    _count(rows, "slice", sequence.frequencies[excitations].round())
    rows["directions"], rows["reversed"], rows["excitation"] = 0, False, excitations
    fov = _with_slices(sequence, rows, excitations)
    encoding, ramps = placed(measurement, sequence, rows, starts, paths, fov)
    _count(rows, "contrast", _echoes(sequence, rows, starts, excitations, encoding.cartesian))
    table[chosen] = rows
    dwell = 1e6 * np.median(np.diff(sequence.times[: sequence.lengths[0]]))
    measurement.encoding = replace(
        encoding,
        noise_bandwidth=measurement.encoding.noise_bandwidth,
        field_strength=measurement.encoding.field_strength,
        dwell=float(dwell),
        echo_times=_echo_times(sequence, rows, starts, paths),
    )
    if ramps is not None:
        regrid(measurement, ramps)


def _with_slices(sequence: seq_file.Sequence, rows: NDArray, excitations: NDArray) -> NDArray:
    """Set the slices' positions. Returns the field of view of one slice or volume, in metres."""
    heights, fov = sequence.heights[excitations], sequence.fov.copy()
    if span := np.ptp(heights):
        rows["position"] = 1000 * np.outer(heights, [0, 0, 1])
    # The definition may span the whole stack.
    fov[2] -= span if fov[2] > span else 0
    return fov


def _aligned(measurement: Measurement, file: File, count: int) -> NDArray:
    """Where each readout starts among the `count` samples of the sequence.

    The scanner may split an event into several readouts, take noise of its own first, and play the
    sequence again for each average or repetition.
    """
    table = measurement.table
    ends = table["samples"].cumsum(dtype=np.int64)
    starts, own_noise = ends - table["samples"], np.argmax(table["role"] != NOISE)
    for first in range(own_noise + 1):
        if (ends[-1] - starts[first]) % count == 0:
            runs, places = np.divmod(np.maximum(starts - starts[first], 0), count)
            repeats = np.column_stack(
                [table["average"], table["counters"][:, COUNTERS.index("repetition")]]
            )
            if not runs[-1] or len(np.unique(repeats[first:], axis=0)) == runs[-1] + 1:
                return places
    raise InputError(
        f"{file} takes {count:,} samples, and {measurement.file} has {ends[-1]:,}: give --sequence "
        "the file that was played, and a scan that ran to its end"
    )


def _count(rows: NDArray, counter: str, values: NDArray) -> None:
    """Number the distinct `values` in that counter, unless a label has set it."""
    column = rows["counters"][:, COUNTERS.index(counter)]
    if not column.any():
        column[:] = np.unique(values, return_inverse=True)[1]


def _echoes(
    sequence: seq_file.Sequence,
    rows: NDArray,
    starts: NDArray,
    excitations: NDArray,
    cartesian: bool,
) -> NDArray:
    """Each readout's echo. A train of spin echoes with a line for each makes one image."""
    firsts = sequence.lengths.cumsum() - sequence.lengths
    events = firsts[np.searchsorted(firsts, starts, "right") - 1]
    begun, excited = sequence.times[events], sequence.excitations[excitations]
    delays = np.round((begun - excited) / SAME_TIME)
    if cartesian:
        places = np.column_stack([rows["counters"], rows["index"], rows["role"]])
        groups = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    elif np.any(
        np.searchsorted(sequence.refocusings, begun)
        > np.searchsorted(sequence.refocusings, excited)
    ):
        return np.zeros(len(rows))
    else:
        groups = np.zeros(len(rows), int)
    # The rank of each delay among the distinct ones of its group.
    pairs, which = np.unique(np.column_stack([groups, delays]), axis=0, return_inverse=True)
    ranks = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    return ranks[which.ravel()]


def _echo_times(
    sequence: seq_file.Sequence, rows: NDArray, starts: NDArray, paths: list[NDArray]
) -> tuple[float, ...]:
    """For each echo, the milliseconds from the pulse until it is nearest to the centre."""
    echoes, is_image = rows["counters"][:, COUNTERS.index("contrast")], rows["role"] & IMAGE != 0
    distances = np.array([np.linalg.norm(path, axis=1).min() for path in paths])
    times = np.zeros(echoes.max() + 1)
    for echo in np.unique(echoes[is_image]):
        row = np.where(is_image & (echoes == echo), distances, np.inf).argmin()
        path, own = paths[row], sequence.times[starts[row] :][: len(paths[row])]
        # The centre usually lies between two samples.
        at = int(np.linalg.norm(path, axis=1).argmin())
        before, after = max(at - 1, 0), min(at + 1, len(path) - 1)
        speed = ratio(path[after] - path[before], own[after] - own[before])
        passing = own[at] - ratio(path[at] @ speed, speed @ speed)
        times[echo] = passing.clip(own[0], own[-1]) - sequence.excitations[rows["excitation"][row]]
    return tuple((1e3 * times).round(3).tolist())

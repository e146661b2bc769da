"""Which shot took each readout of a raw file.

A shot is a run of readouts, such as an echo train, during which the object is taken to lie still.
"""

import numpy as np
from numpy.typing import NDArray

PAUSE = 3.0  # a wait this many times the usual time between two readouts ends a shot


def shots_of(table: NDArray, is_epi: bool = False) -> NDArray:
    """The number of each readout's shot. They are of one image, and in the order of the file.

    All are 0 if nothing tells the shots, or if each readout is one. Then a shot's faults cannot be
    told from the image.
    """
    by_counters = [_by_train(table)] if is_epi else _by_segment(table)
    starts = [np.diff(table["excitation"]) != 0, *by_counters, _by_time(table["time"])]
    for is_start in starts:
        if 0 < is_start.sum() < len(table) / 2:
            return np.concatenate([[0], is_start.cumsum()])
    return np.zeros(len(table), int)


def _by_segment(table: NDArray) -> list[NDArray]:
    """The segment counts the shots, or on Siemens' scanners the echoes within each."""
    segments = table["segment"].astype(int)
    if not np.ptp(segments):
        return []
    return [np.diff(segments) != 0, segments[1:] == segments[0]]


def _by_train(table: NDArray) -> NDArray:
    """A train of EPI runs one way through the lines. On Siemens' it has two segments."""
    segments = table["segment"].astype(int)
    if np.count_nonzero(np.diff(segments)) >= len(table) / 2:
        segments = segments // 2 if (segments % 2 == table["reversed"]).all() else 0 * segments
    ways = np.sign(np.diff(table["index"][:, 1]))
    turns = np.diff(ways, prepend=ways[:1]) != 0
    is_first_turn = turns & ~np.concatenate([turns[:1], turns[:-1]])
    return is_first_turn | (np.diff(segments) != 0) | (np.diff(table["index"][:, 0]) != 0)


def _by_time(times: NDArray) -> NDArray:
    waits = np.diff(times)
    ticks = waits[waits > 0]  # a coarse clock gives several readouts one time
    return waits > PAUSE * np.median(ticks) if ticks.size else np.zeros(len(waits), bool)

"""Which shot took each readout of a raw file.

A shot is a run of readouts, such as an echo train, during which the object is taken to lie still.
"""

import numpy as np
from numpy.typing import NDArray

PAUSE = 3.0  # a wait this many times the usual time between two readouts ends a shot


def shots_of(table: NDArray) -> NDArray:
    """The number of each readout's shot. They are of one image, and in the order of the file.

    All are 0 if nothing tells the shots, or if each readout is one. Then a shot's faults cannot be
    told from the image.
    """
    starts = [np.diff(table["excitation"]) != 0, *_by_segment(table), _by_time(table["time"])]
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


def _by_time(times: NDArray) -> NDArray:
    waits = np.diff(times)
    ticks = waits[waits > 0]  # a coarse clock gives several readouts one time
    return waits > PAUSE * np.median(ticks) if ticks.size else np.zeros(len(waits), bool)

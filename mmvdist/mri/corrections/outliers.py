"""Lines whose strength gives them away. They are found before they can spoil the calibration."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from mmvdist.arrays import ratio, squared
from mmvdist.mri.data.acquisition import Acquisition

STRONGER = 5.0  # the median power at a line's ends, over that of the lines around it
AT_ECHO = 100.0  # the same beside the echo, where straight edges leave a streak
AROUND = 15  # lines
ENDS = 0.25  # of a line, on either side
COILS = 4  # so many are enough to look at
FAINT = 0.5  # the power of a shot's typical line, over that of the lines beside it
MOST = 0.25  # of the lines. More are no accident


def burst_lines(frame: Acquisition, line_axis: int) -> NDArray:
    """The places of those that interference has struck, if the lines run along this axis.

    Signal fades along a line and interference does not, so the lines are compared by their ends.
    """
    pattern = np.moveaxis(frame.usable, line_axis, 1)
    lines, samples = np.flatnonzero(pattern.any(1)), np.flatnonzero(pattern.any(0))
    if len(lines) < AROUND:
        return lines[:0]
    from_echo = abs(samples - pattern.shape[1] // 2 - frame.echo[line_axis])
    ends = samples[from_echo >= np.quantile(from_echo, 1 - 2 * ENDS)]
    kspace = np.moveaxis(frame.kspace[:: max(len(frame.kspace) // COILS, 1)], line_axis, 2)
    power = np.median(squared(abs(kspace[:, lines[:, None], ends]).astype(float)).sum(0), 1)
    excess = ratio(power, median_filter(power, AROUND, mode="mirror"))
    is_at_echo = abs(lines - len(pattern) // 2 - frame.echo[-3 - line_axis]) <= 2
    found = lines[excess > np.where(is_at_echo, AT_ECHO, STRONGER)]
    return found if len(found) <= MOST * len(lines) else lines[:0]


def faint_shot_lines(frame: Acquisition, line_axis: int) -> NDArray:
    """The places of the lines of any shot that has lost much of its signal, as by a swallow."""
    lines = np.flatnonzero(frame.usable.any(line_axis))
    if frame.shots is None or len(lines) < AROUND:
        return lines[:0]
    kspace = np.moveaxis(frame.kspace[:: max(len(frame.kspace) // COILS, 1)], line_axis, 2)
    power = squared(abs(kspace[:, lines]).astype(float)).sum((0, 2))
    strength = ratio(power[1:-1], np.minimum(power[2:], power[:-2]))
    shots = frame.shots.take(0, line_axis)[lines]
    each = {shot: strength[shots[1:-1] == shot] for shot in np.unique(shots[1:-1])}
    faint = [shot for shot, own in each.items() if len(own) >= 3 and np.median(own) < FAINT]
    found = lines[np.isin(shots, faint)]
    return found if len(found) <= MOST * len(lines) else lines[:0]

"""Lines that no term explains, as after interference or a swallow. They are left out.

Where two parts of a scan meet that do not belong together, lines stand out too. To leave those out
would only hide the fault, so a line goes only if it alone is to blame.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from mmvdist.arrays import Mask, ratio, squared
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.data.acquisition import Acquisition

NEIGHBOURS = 9  # the lines among which one may stand out
HARMLESS = 0.005  # a misfit with this share of the data's norm spoils no image
DISTURBED = 4.0  # a line's misfit over its neighbours', or its power over theirs either way
ALONE = 1.5  # a line's misfit over that of each line beside it, if it has spread to those
MOST = 0.2  # of the lines. More are no accident
PASSES = 4  # a line may hide a weaker one beside it


def standing_out(fit: NDArray, residual: NDArray, parts: int = 1) -> NDArray:
    """Each line's misfit over that of its neighbours. Data are (coil, line, sample).

    Misfits grow with the signal, so the line must also stand out for its strength. With several
    `parts` of each line, the ratio is their geometric mean.
    """
    starts = np.unique(np.arange(parts) * fit.shape[2] // parts)
    misfit, power = (np.add.reduceat(squared(a).sum(0), starts, 1, float) for a in (residual, fit))
    share = ratio(misfit, power + misfit)
    ratios = np.minimum(ratio(misfit, _usual(misfit)), ratio(share, _usual(share)))
    is_harmless = np.sum(misfit - _usual(misfit), 1) <= HARMLESS**2 * power.sum() / parts**2
    return np.where(is_harmless, 0, np.prod(ratios ** (1 / len(starts)), 1))


def _usual(values: NDArray) -> NDArray:
    return median_filter(values, NEIGHBOURS, mode="mirror", axes=0)


def disturbed_lines(pilot: Pilot) -> NDArray:
    """Their places on the grid. There are none unless all other lines then agree."""
    if pilot.line_axis is None:
        return np.zeros(0, int)
    found: list[int] = []
    most = MOST * len(pilot.lines)
    for _ in range(PASSES):
        y, fit = pilot.by_line()
        if not (more := pilot.lines[_are_disturbed(pilot.lines, y, fit)].tolist()):
            return np.array(found, int)
        found += more
        if len(found) > most:
            break
        pilot = pilot.of(without_lines(pilot.frame, pilot.line_axis, np.array(more)))
    return np.zeros(0, int)


def _are_disturbed(lines: NDArray, y: NDArray, fit: NDArray) -> Mask:
    if len(lines) < NEIGHBOURS:
        return np.zeros(len(lines), bool)
    power, misfit = (squared(a).sum((0, 2), dtype=float) for a in (y, y - fit))
    ratios, excess = standing_out(fit, y - fit), ratio(misfit, _usual(misfit))
    beside = np.pad(misfit, 1)
    is_peak = misfit > ALONE * np.maximum(beside[2:], beside[:-2])
    is_between = np.isin(lines - 1, lines) & np.isin(lines + 1, lines)
    strength = ratio(power, _usual(power))
    is_odd = (strength > DISTURBED) | (strength < 1 / DISTURBED)
    return (ratios > DISTURBED) & (
        (is_peak & is_between) | (is_odd & (excess >= excess.max() / 10))
    )


def without_lines(frame: Acquisition, line_axis: int, lines: NDArray) -> Acquisition:
    is_kept = np.expand_dims(~np.isin(np.arange(frame.shape[1 - line_axis % 2]), lines), line_axis)
    return replace(frame, kspace=frame.kspace * is_kept, pattern=frame.pattern & is_kept)

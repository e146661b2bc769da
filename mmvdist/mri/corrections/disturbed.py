"""Lines that no term explains, as after interference or a swallow. They are left out.

Where two parts of a scan meet that do not belong together, lines stand out too. To leave those out
would only hide the fault, so a line goes only if it alone is to blame.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from mmvdist.arrays import ratio, squared
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.data.acquisition import Acquisition

NEIGHBOURS = 9  # the lines among which one may stand out
HARMLESS = 0.005  # a misfit with this share of the data's norm spoils no image
DISTURBED = 4.0  # a line's misfit over its neighbours', or its power over theirs either way
ALONE = 1.5  # a line's misfit over that of each line beside it, if it has spread to those
MOST = 0.2  # of the lines. More are no accident
CLEAR = 1.5  # the whole misfit over that without the lines
SPOILED = 0.1  # the least misfit of a line that is too strong or weak, over its power
UNEXPLAINED = 0.05  # the most misfit of the other lines beyond the noise, over their norm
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
    is_harmless = np.sum(misfit - _usual(misfit), 1) <= HARMLESS**2 * power.sum() * (parts == 1)
    return np.where(is_harmless, 0, np.prod(ratios ** (1 / len(starts)), 1))


def _usual(values: NDArray) -> NDArray:
    return median_filter(values, NEIGHBOURS, mode="mirror", axes=0)


def disturbed_lines(pilot: Pilot, noise: float) -> NDArray:
    """Their places on the grid. There are none unless all other lines then agree.

    `noise` is the variance of one real component of the pilot's data.
    """
    found, first = np.zeros(0, int), pilot
    for _ in range(PASSES):
        if not (more := np.union1d(odd_lines(pilot), _lone_lines(pilot))).size:
            break
        found = _with_whole_shot(first.frame, np.union1d(found, more))
        if len(found) > MOST * len(first.lines):
            return found[:0]
        pilot = pilot.of(without_lines(first.frame, found))
    y = pilot.y[:, pilot.sampling.measured]
    agree = pilot.misfit - 2 * noise * y.size < UNEXPLAINED**2 * squared(y).sum()
    return found if agree and first.misfit > CLEAR * pilot.misfit else found[:0]


def odd_lines(pilot: Pilot) -> NDArray:
    """Those that stand out, and are far stronger or weaker than a phase or pose could make them."""
    power, misfit, ratios = _measures(pilot)
    strength = ratio(power, _usual(power))
    is_odd = (ratios > DISTURBED) & ((strength > DISTURBED) | (strength < 1 / DISTURBED))
    return pilot.lines[is_odd & (misfit > SPOILED * power)]


def _lone_lines(pilot: Pilot) -> NDArray:
    """Those that stand out between two measured lines, and fit worse than both."""
    (_, misfit, ratios), lines = _measures(pilot), pilot.lines
    beside = np.pad(misfit, 1)
    is_peak = misfit > ALONE * np.maximum(beside[2:], beside[:-2])
    is_between = np.isin(lines - 1, lines) & np.isin(lines + 1, lines)
    return lines[(ratios > DISTURBED) & is_peak & is_between]


def _measures(pilot: Pilot) -> tuple[NDArray, NDArray, NDArray]:
    """Each line's power, its misfit, and how far that stands out."""
    y, fit = pilot.by_line
    power, misfit = (squared(a).sum((0, 2), dtype=float) for a in (y, y - fit))
    return power, misfit, standing_out(fit, y - fit) * (len(power) >= NEIGHBOURS)


def _with_whole_shot(frame: Acquisition, lines: NDArray) -> NDArray:
    """If several lines are all of one shot, its weaker lines are disturbed as well."""
    if frame.shots is None or len(lines) < 3:
        return lines
    shots = frame.shots.take(0, frame.line_axis)
    is_theirs = (shots == shots[lines[0]]) & frame.usable.any(frame.line_axis)
    return np.flatnonzero(is_theirs) if is_theirs[lines].all() else lines


def without_lines(frame: Acquisition, lines: NDArray) -> Acquisition:
    if not lines.size:
        return frame
    is_kept = np.ones(frame.shape, bool)
    np.moveaxis(is_kept, frame.line_axis or -1, 1)[lines] = False
    return replace(frame, kspace=frame.kspace * is_kept, pattern=frame.pattern & is_kept)

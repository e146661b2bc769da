"""Single lines that contradict their neighbours, and that no term explains. They are left out.

Where two parts of a scan meet that do not belong together, lines stand out too. To leave those out
would only hide the fault, so a line goes only if it alone is to blame.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from mmvdist.arrays import ratio, squared
from mmvdist.mri.corrections.pilot import Pilot

NEIGHBOURS = 9  # the lines among which one may stand out
HARMLESS = 0.005  # a misfit with this share of the data's norm spoils no image
DISTURBED = 4.0  # a line's misfit over its neighbours'
ALONE = 1.5  # a line's misfit over that of each line beside it, if it has spread to those
CLEAR = 1.5  # the whole misfit over that without the lines
UNEXPLAINED = 0.07  # the most misfit of the other lines beyond the noise, over their norm
PASSES = 3  # a line may hide a weaker one beside it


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
        if not (more := _lone_lines(pilot)).size:
            break
        found = np.union1d(found, more)
        pilot = pilot.of(first.frame.without_lines(found))
    y = pilot.y[:, pilot.sampling.measured]
    agree = pilot.misfit - 2 * noise * y.size < UNEXPLAINED**2 * squared(y).sum()
    return found if agree and first.misfit > CLEAR * pilot.misfit else found[:0]


def _lone_lines(pilot: Pilot) -> NDArray:
    """Those that stand out between two measured lines, and fit worse than both."""
    (y, fit), lines = pilot.by_line, pilot.lines
    if len(lines) < NEIGHBOURS:
        return lines[:0]
    misfit = np.pad(squared(y - fit).sum((0, 2), dtype=float), 1)
    is_peak = misfit[1:-1] > ALONE * np.maximum(misfit[2:], misfit[:-2])
    is_between = np.isin(lines - 1, lines) & np.isin(lines + 1, lines)
    return lines[(standing_out(fit, y - fit) > DISTURBED) & is_peak & is_between]

"""Whether a scan's lines agree with each other. Off the grid, each readout counts as a line.

A fit bends to a line that is wrong, so each measure looks for a trace that it cannot remove. Data
are (coil, line, sample), with neighbouring lines side by side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import squared
from mmvdist.io.raw.order import alternate
from mmvdist.mri.corrections.disturbed import NEIGHBOURS, standing_out


class Limits(NamedTuple):
    """The most that a sound scan shows."""

    shift: float  # the root of `_removable`, as a mean over the worst quarter of the lines
    phase: float  # the same, over all lines
    # How far one line's misfit stands out: as a whole, and as a geometric mean over its `PARTS`.
    # The second sees what touches only its weak ends, as a turn does.
    worst: tuple[float, float]
    remedy: str


ON_GRID = Limits(0.125, 0.16, (2.1, 2.9), "if the scan has several shots, give them with --shots")
# The residual of one coil is only what the prior has smoothed away.
ONE_COIL = Limits(0.15, 0.18, (2.5, np.inf), "repeat the scan")
OFF_GRID = Limits(0.25, 0.17, (2.5, np.inf), "check the trajectory, or repeat the scan")
# A second set of maps takes up most of the ghosts of shots that moved. So the fit of the first set
# is judged too: alone, and by the geometric mean with the whole fit, which fold-over leaves low.
FIRST_SET_SHIFT, BOTH_SHIFTS = 0.27, 0.075
MOST_TURN = 0.2  # as `Limits.phase`
PARTS = 8
SIGNIFICANT = 3.0  # standard deviations, for one line
CENTRAL_LINES = 5  # on either side of the centre, which show whether lines alternate
# A second echo has this share of the first one's power, lies this part of k-space away, and has a
# valley before it that is this deep.
SECOND_ECHO, FAR, VALLEY = 0.2, 1 / 3, 0.01


def agreement_doubts(
    names: list[str],
    limits: Limits,
    along: NDArray,
    y: NDArray,
    fit: NDArray,
    first_set: NDArray | None = None,
) -> Iterator[str]:
    """Judge the residuals of the `fit`. `along` is the frequency of each sample of a line.

    If there are several sets of maps, `first_set` is the fit of the first alone.
    """
    if len(names) < NEIGHBOURS:
        return
    turned, residual = 1j * fit, y - fit
    shift = _shifts(along, y, fit)
    first = 0.0 if first_set is None else _shifts(along, y, first_set)
    if shift > limits.shift or first > FIRST_SET_SHIFT or shift * first > BOTH_SHIFTS**2:
        yield f"the lines are shifted against each other, as by movement: {limits.remedy}"
    if np.sqrt(_removable(turned, residual).mean()) > limits.phase:
        yield f"the lines' phases disagree, as after a drift of the field: {limits.remedy}"
    for parts, limit in zip((1, PARTS), limits.worst, strict=True):
        if (ratios := standing_out(fit, residual, parts)).max() > limit:
            yield (
                f"near {names[ratios.argmax()]} the misfit is {ratios.max():.1f} times the usual, "
                "so a line there is out of place, or the scan changed there: check it"
            )
            return


def turn_doubts(turned: NDArray, residual: NDArray) -> Iterator[str]:
    """Judge readouts off the grid. `turned` is how their fit changes as the image turns."""
    if len(turned[0]) >= NEIGHBOURS and np.sqrt(_removable(turned, residual).mean()) > MOST_TURN:
        yield (
            "the shots are turned against each other: check the trajectory's angles, and whether "
            "the subject turned"
        )


def _shifts(along: NDArray, y: NDArray, fit: NDArray) -> float:
    shares = _removable(1j * along.astype(np.float32) * fit, y - fit)
    return float(np.sqrt(shares[-len(shares) // 4 :].mean()))


def _removable(change: NDArray, residual: NDArray) -> NDArray:
    """The share of each line's residual that a multiple of `change` explains beyond chance.

    They are shares of energy, in rising order. With `change` = i · fit they show phase errors.
    """
    terms = np.sum(change.conj() * residual, 0).real.astype(float)
    overlap, by_chance = terms.sum(1) ** 2, np.sum(terms**2, 1)
    sizes = np.prod([squared(each).sum((0, 2), dtype=float) for each in (change, residual)], 0)
    counts = overlap > SIGNIFICANT**2 * by_chance
    return np.sort(np.divide(overlap, sizes, out=np.zeros(len(terms)), where=counts))


def order_doubts(y: NDArray, offsets: NDArray, size: int) -> Iterator[str]:
    """Judge the order and direction of lines, from their samples alone.

    They lie at these `offsets` from the middle of a grid that has `size` lines.
    """
    central = np.flatnonzero(abs(offsets) <= CENTRAL_LINES)
    if len(central) > 2 * CENTRAL_LINES and alternate(abs(fft.ifft(y[:, central])).swapaxes(0, 1)):
        yield "the lines alternate in direction, as in EPI: give the raw file, whose flags say so"
    power = squared(y).sum((0, 2), dtype=float)
    echo = int(power.argmax())
    is_far = abs(offsets - offsets[echo]) > FAR * size
    other = int(np.argmax(power * is_far))
    between = power[min(echo, other) : max(echo, other) + 1]
    has_two = is_far[other] and power[other] > SECOND_ECHO * power[echo]
    is_at_edge = size // 2 - abs(offsets[echo]) <= 1 and power.min() < VALLEY * power[echo]
    if is_at_edge or (has_two and between.min() < VALLEY * power[other]):
        yield (
            f"the echo lies {'at the edge' if is_at_edge else 'in two places'} of k-space, so the "
            "lines are in the wrong order: sort them by their place, not by their time"
        )

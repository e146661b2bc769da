"""Whether a scan's lines, or its shots, agree with each other.

A fit bends to a line that is wrong, so each measure looks for a trace that it cannot remove. All
are 0 for a perfect scan. Data are (coil, line, sample), with neighbouring lines side by side.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import median_filter

from mmvdist.arrays import squared

NEIGHBOURS = 9  # the lines among which one may stand out
HARMLESS = 0.005  # a misfit with this share of the data's norm spoils no image
SIGNIFICANT = 3.0  # standard deviations, for one line
# Unless this many innermost lines have this correlation with their mirror images, the image's phase
# is rough, as where fat and water are opposed, and the mirror says nothing.
INNER_PAIRS, NEARLY_REAL = 6, 0.5
VERY_REAL, UNRELATED = 0.7, 0.1  # no smooth phase lets the correlation fall from one to the other


def worst_line(fit: NDArray, residual: NDArray) -> tuple[float, int]:
    """The largest ratio of a line's misfit to that of its neighbours, and which line that is.

    Misfits grow with the signal, so the line must also stand out for its strength.
    """
    misfit, power = (squared(each).sum((0, 2), dtype=float) for each in (residual, fit))
    share = misfit / (power + misfit + np.finfo(float).tiny)
    usual, usual_share = (median_filter(a, NEIGHBOURS, mode="mirror") for a in (misfit, share))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(np.minimum(misfit / usual, share / usual_share))
    ratios[misfit - usual <= HARMLESS**2 * power.sum()] = 0
    return float(ratios.max()), int(ratios.argmax())


def removable(change: NDArray, residual: NDArray) -> NDArray:
    """The share of each line's residual that a multiple of `change` explains beyond chance.

    They are shares of energy, in rising order. With `change` = i · fit they show phase errors.
    """
    terms = np.sum(change.conj() * residual, 0).real.astype(float)
    overlap, by_chance = terms.sum(1) ** 2, np.sum(terms**2, 1)
    sizes = np.prod([squared(each).sum((0, 2), dtype=float) for each in (change, residual)], 0)
    counts = overlap > SIGNIFICANT**2 * by_chance
    return np.sort(np.divide(overlap, sizes, out=np.zeros(len(terms)), where=counts))


def mirror_loss(image: NDArray, lines: NDArray) -> float:
    """How much better lines would match their mirror images, if they were shifted or turned.

    `image` is (sample, line), with its smooth phase taken out, and `lines` marks the measured ones
    in `fftn` order. As the image is nearly real, line −k is about the conjugate of line k. That
    ties together lines far apart, which no coil does. The loss is a difference of two correlations,
    as a mean over the worst quarter of the pairs. A turn of the object cannot be undone line by
    line, so then it is how far the correlation falls from the inner lines to the outer.
    """
    pairs = np.flatnonzero(lines & np.roll(lines[::-1], 1))
    pairs = pairs[(pairs > 0) & (2 * pairs < len(lines))]
    if not pairs.size:
        return 0.0
    hybrid = fft.fft(image, axis=1)
    one, other = fft.fft(hybrid[:, pairs], axis=0), fft.fft(hybrid[:, -pairs].conj(), axis=0).conj()
    # With the root of their size, a few strong samples do not decide alone.
    products = one * other / np.sqrt(abs(one * other) + np.finfo(np.float32).tiny)
    total = abs(products).sum(0) + np.finfo(np.float32).tiny
    by_shift = fft.ifft(products, axis=0, norm="forward") / total
    by_chance = np.sqrt(np.log(100 * len(image)) * squared(products).sum(0)) / total
    best, as_they_are = abs(by_shift).max(0), by_shift[0].real
    inner, outer = as_they_are[:INNER_PAIRS].mean(), as_they_are[2 * INNER_PAIRS :]
    if inner < NEARLY_REAL:
        return 0.0
    if inner > VERY_REAL and outer.size >= INNER_PAIRS and outer.mean() < UNRELATED:
        return float(inner - outer.mean())
    losses = np.sort(np.where(best > by_chance, best - as_they_are, 0))
    # A sparse mask may have just one pair far out, so one pair counts too if it is far worse.
    return float(max(losses[-max(len(losses) // 4, 1) :].mean(), 0.6 * losses[-1]))

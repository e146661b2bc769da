"""The shifts between simultaneous slices, from their sum and each one's reference lines.

A phase that steps from line to line moves each slice along the rows, by a share of the field of
view (Breuer et al., 2005, CAIPIRINHA). Under the right shifts, the sum at each pixel is a mixture
of what the coils saw there of each reference. That holds whatever the references' contrast.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter

from mmvdist.arrays import principal_axes

Shifts = tuple[Fraction, ...]

LINES, SAMPLES, COILS = 32, 16, 12  # at most, of the centre of k-space
FLOOR = 1e-3  # the variance that no reference explains, over their mean power
FINE = 24  # each slice alone is also tried at so many places
CLEAR = 0.25  # the gain in the log likelihood of a pixel that tells two sets of shifts apart
PLAIN = 0.3  # the weight of a preference for small denominators
GHOST = 0.3  # the power that EPI's ghost may have without navigators, over the object's
PARTS = 8  # sequences divide the field of view into at most so many, or into one for each slice


def shifted(kspace: NDArray, shift: float) -> NDArray:
    """`kspace` (..., ky, kx) of an image that has moved to higher rows, by this share of them."""
    lines = np.arange(kspace.shape[-2]) - kspace.shape[-2] // 2
    return kspace * np.exp(-2j * np.pi * shift * lines).astype(np.complex64)[:, None]


def find(together: NDArray, references: NDArray, has_ghost: bool) -> tuple[Shifts, bool]:
    """The likeliest, and whether they are clear.

    They are for k-space (coil, ky, kx) and its `references` (slice, coil, ky, kx).
    """
    if not all(np.isfinite(each).all() and each.any() for each in (together, *references)):
        return tuple(Fraction(member, len(references)) for member in range(len(references))), False
    period = int(np.gcd.reduce(np.diff(np.flatnonzero(together.any((0, 2)))))) or 1
    cost = _cost(together, references, period, GHOST * has_ghost)

    def score(shifts: Shifts) -> float:
        return cost(shifts) + PLAIN * math.log(math.lcm(*(shift.denominator for shift in shifts)))

    best, second = sorted(set(_even_steps(len(references), period)), key=score)[:2]
    moved = (
        (*best[:member], Fraction(step, FINE * period), *best[member + 1 :])
        for member in range(len(best))
        for step in range(FINE)
    )
    lowest = min(map(cost, moved))
    return best, score(best) + CLEAR < score(second) and cost(best) < lowest + CLEAR


def _even_steps(slices: int, period: int) -> Iterator[Shifts]:
    """The shifts that sequences use. Only those within the folded field of view differ."""
    for parts in range(1, max(slices, PARTS) + 1):
        for step in (step for step in range(parts) if math.gcd(step, parts) == 1):
            for first in range(2 * parts):
                yield tuple(
                    Fraction(first + 2 * step * member, 2 * parts) % 1 / period
                    for member in range(slices)
                )


def _cost(
    together: NDArray, references: NDArray, period: int, ghost: float
) -> Callable[[Shifts], float]:
    """The negative log likelihood of a pixel, for a scan that has every `period`-th line."""
    middle = together.shape[1] // 2
    lines = np.flatnonzero(references.any((1, 3)).all(0)) - middle
    reach = np.clip(min(-lines.min(initial=0), lines.max(initial=0) + 1), 1, LINES // 2)
    together, references = (_centre(each, reach) for each in (together, references))
    mixing = principal_axes(together.reshape(len(together), -1), COILS).conj()
    seen = _images(together) @ mixing

    @cache
    def covariances(member: int, shift: Fraction) -> NDArray:
        products = np.zeros((*seen.shape, seen.shape[-1]), complex)
        for half_folds, power in enumerate([1, ghost] * period):
            if power:
                moved = shifted(references[member], float(shift) + half_folds / (2 * period))
                image = _images(moved) @ mixing
                products += power * image[..., None] * image[..., None, :].conj()
        return uniform_filter(products, 3, mode="wrap", axes=(0, 1))

    @cache
    def cost(shifts: Shifts) -> float:
        total = np.sum([covariances(*pair) for pair in enumerate(shifts)], 0)
        total += FLOOR * np.einsum("...ii->...i", total).real.mean() * np.eye(total.shape[-1])
        sizes = np.sum(seen.conj() * np.linalg.solve(total, seen[..., None])[..., 0], -1).real
        return float(np.linalg.slogdet(total)[1].mean() + seen.shape[-1] * np.log(sizes.mean()))

    return cost


def _centre(kspace: NDArray, reach: int) -> NDArray:
    """The middle of `kspace` under a Hann window, at a size near 1."""
    for axis, half in ((-2, reach), (-1, SAMPLES // 2)):
        offsets = np.arange(-half, half)
        window = np.cos(np.pi * offsets / (2 * half)) ** 2
        kspace = kspace.take(kspace.shape[axis] // 2 + offsets, axis, mode="clip")
        kspace = kspace * window.reshape(-1, *[1] * (-1 - axis))
    return kspace / (abs(kspace).max() or 1)


def _images(kspace: NDArray) -> NDArray:
    """(row, column, coil), each with a phase that all coils share."""
    return np.moveaxis(fft.ifft2(kspace), 0, -1)

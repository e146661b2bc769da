"""EPI's navigators: a few lines through the centre of k-space, read in both directions.

They show the phase of the lines that are read backwards, which grows linearly along the readout.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import ratio
from mmvdist.io.raw.readouts import IMAGE, NAVIGATOR, Measurement, glance

MOST_SHIFT = 8  # samples, by which a ramp is sought to either side


def set_aside(measurement: Measurement) -> None:
    """Take them out of the table. Each reversed line gets the last group of its slice before it."""
    table = measurement.table
    is_navigator, image = table["role"] == NAVIGATOR, measurement.having(IMAGE)[:1]
    is_alike = np.isin(table["samples"], image["samples"]) & np.isin(table["coils"], image["coils"])
    slices = table["counters"][:, 0]
    for number in np.unique(slices[is_navigator]) if measurement.encoding.epi else ():
        (own,) = np.nonzero((slices == number) & is_alike)
        runs = np.split(own, np.flatnonzero(np.diff(is_navigator[own])) + 1)
        groups = [run for run in runs if is_navigator[run].any() and _has_both_ways(table[run])]
        if groups:
            last = np.searchsorted([run[0] for run in groups], own).clip(1)
            table["navigators"][own] = (len(measurement.navigators) + last) * table["reversed"][own]
            measurement.navigators += [table[run] for run in groups]
    measurement.table = table[~is_navigator]


def _has_both_ways(rows: NDArray) -> bool:
    return bool(rows["reversed"].any() and not rows["reversed"].all())


def ghost(measurement: Measurement, group: int) -> tuple[float, float]:
    """As `phase_ramp`, for a readout's `navigators`.

    Of three, the mean of the outer two lies at the time of the middle one, so the field's own phase
    drops out.
    """
    rows = measurement.navigators[group - 1]
    profiles = fft.fftshift(fft.ifft(np.stack(list(glance(measurement, rows)))), -1)
    ahead, back = profiles[~rows["reversed"]].mean(0), profiles[rows["reversed"]].mean(0)
    return phase_ramp(np.sum(ahead.conj() * back, 0))


def phase_ramp(products: NDArray) -> tuple[float, float]:
    """The line that fits their phase best: its value at the middle entry, and its slope."""
    size = len(products)
    places, (slopes, waves) = np.arange(size) - size // 2, _waves(size)
    slope = slopes[abs(waves @ products).argmax()]
    for _ in range(3):  # Newton's steps towards the peak
        left = products * np.exp(-1j * slope * places)
        left *= np.exp(-1j * np.angle(left.sum()))
        offsets = places - ratio(left.real @ places, left.real.sum())
        slope += ratio(left.imag @ offsets, left.real @ offsets**2)
    return float(np.angle(products @ np.exp(-1j * slope * places))), float(slope)


@lru_cache(4)
def _waves(size: int) -> tuple[NDArray, NDArray]:
    """The slopes that are tried, from the least outwards, and their waves (slope, place)."""
    shifts = sorted(np.arange(-MOST_SHIFT, MOST_SHIFT, 0.25), key=abs)
    slopes = 2 * np.pi * np.array(shifts) / size
    return slopes, np.exp(-1j * np.outer(slopes, np.arange(size) - size // 2))


def without_ramp(lines: NDArray, phase: float, slope: float) -> NDArray:
    """`lines` (..., sample) of k-space, with that phase taken out of their images."""
    places = fft.fftfreq(lines.shape[-1]) * lines.shape[-1]
    return fft.fft(fft.ifft(lines) * np.exp(-1j * (phase + slope * places)).astype(np.complex64))

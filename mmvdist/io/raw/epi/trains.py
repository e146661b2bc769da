"""The trains of lines that make a scan EPI: their directions, their order and their pace."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.raw.readouts import IMAGE, NOISE, Measurement, one_image
from mmvdist.io.raw.shots import shots_of

SLOWEST = 3.0  # the time between two lines of a train is at most this many times a line's own


def alternates(image: NDArray) -> bool:
    """Whether any one image of these readouts has lines in both directions."""
    forward, backward = (image["counters"][image["reversed"] == way] for way in (False, True))
    return bool(set(map(bytes, forward)) & set(map(bytes, backward)))


def settle(measurement: Measurement) -> None:
    """Give both directions one centre, and the encoding its echo spacing if it has none.

    They cover the same stretch of k-space, however the file counts their centres. What parts them
    is a ghost, which is corrected later.
    """
    table, encoding, image = measurement.table, measurement.encoding, measurement.having(IMAGE)
    first = image[image["reversed"].argmin()]
    is_alike = (table["samples"] == first["samples"]) & (table["role"] != NOISE)
    table["centre"][is_alike & table["reversed"], 2] = first["centre"][2]
    if not encoding.echo_spacing:
        rows, length = one_image(image), float(first["dwell"] * first["samples"])
        train = rows[shots(rows) == 0]
        by_clock = 1e3 * np.ptp(train["time"]) / max(len(train) - 1, 1)
        spacing = by_clock if length < by_clock < SLOWEST * length else length
        measurement.encoding = replace(encoding, echo_spacing=spacing if spacing > 0 else 0.0)


def shots(table: NDArray) -> NDArray:
    """Like the functions below, this gives a value for each readout of one image."""
    return shots_of(table, is_epi=True)


def echo_numbers(table: NDArray) -> NDArray:
    """Its place in its train, which a sequence gives with any shift from shot to shot."""
    if table["echo"].any():
        return table["echo"]
    numbers = shots(table)
    return np.arange(len(table)) - numbers.searchsorted(numbers)


def directions(table: NDArray) -> NDArray:
    """Whether it was read backwards. A converter may have turned such lines and left the ghost."""
    return table["reversed"] if table["reversed"].any() else echo_numbers(table).astype(int) % 2


def flagged_directions(table: NDArray) -> NDArray:
    return table["reversed"]

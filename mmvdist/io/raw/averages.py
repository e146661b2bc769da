"""The repeats of a line, which would cancel each other if their phases disagreed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import ratio
from mmvdist.io.raw.readouts import Measurement, glance

HARMLESS = 0.1  # radians, as the root mean square over an image, within which repeats stay as is
CLEAR = 4.0  # a correlation of so many times that of noise shows a repeat's phase
STRAY = 5.0  # a repeat goes if its squared distance from the others is so many times theirs


class Repeats(NamedTuple):
    """The readouts of one line."""

    rows: NDArray  # their places in the table, in the order of the file
    products: NDArray  # (repeat, repeat): the inner products of their samples
    samples: int

    def are_clear(self) -> NDArray:
        """Whether each one's phase against the first can be told from noise."""
        powers = self.products.diagonal().real
        return abs(self.products[0]) ** 2 * self.samples > CLEAR**2 * powers[0] * powers

    def are_strays(self) -> NDArray:
        """Whether each differs from the others at any phase. Of two, neither can be blamed."""
        powers = self.products.diagonal().real
        distances = np.add.outer(powers, powers) - 2 * abs(self.products)
        nearest = np.sort(distances, axis=1)[:, 1]
        return nearest > STRAY * np.median(nearest) + np.finfo(np.float32).eps * powers.min()


def factors(measurement: Measurement, table: NDArray) -> NDArray | None:
    """What multiplies each readout of one image before the mean is taken, or None if all agree.

    Each repeat gets the phase of its line's first. One that is too weak to show its own phase is
    turned like the nearest in time that does.
    """
    phases, weights = np.full(len(table), np.nan), np.ones(len(table))
    turns, strengths = np.zeros(len(table), int), np.zeros(len(table))
    for line in _lines(measurement, table):
        is_clear, is_kept = line.are_clear(), ~line.are_strays()
        turns[line.rows] = np.arange(len(line.rows))
        weights[line.rows] = is_kept / is_kept.mean()
        if is_kept[0]:
            phases[line.rows[is_clear]] = np.angle(line.products[0, is_clear])
            strengths[line.rows[1:]] = (is_clear * is_kept * abs(line.products[0]))[1:]
    spread = ratio(np.nansum(strengths * phases**2), strengths.sum()) ** 0.5
    if spread <= HARMLESS:
        return None if weights.all() else weights.astype(np.complex64)
    for turn in np.unique(turns):
        (own,), (known,) = (
            np.nonzero(turns == turn),
            np.nonzero((turns == turn) & ~np.isnan(phases)),
        )
        if known.size:
            nearest = np.interp(own, known, np.arange(len(known))).round().astype(int)
            phases[own] = phases[known[nearest]]
    return (weights * np.exp(-1j * np.nan_to_num(phases))).astype(np.complex64)


def _lines(measurement: Measurement, table: NDArray) -> Iterator[Repeats]:
    """Those that were measured more than once."""
    places = np.column_stack([table["start"], table["samples"]])
    lines, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)[1:]
    order = np.argsort(lines.ravel(), kind="stable")
    groups = [rows for rows in np.split(order, counts.cumsum()[:-1]) if len(rows) > 1]
    readouts = glance(measurement, table[np.concatenate([order[:0], *groups])])
    for rows in groups:
        repeats = np.stack([next(readouts).ravel() for _ in rows])
        yield Repeats(rows, repeats.conj() @ repeats.T, repeats.shape[1])
    list(readouts)  # closes the file

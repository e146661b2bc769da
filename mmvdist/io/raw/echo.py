"""The centre of k-space in a raw file: what its headers state, set against where the echo is.

Converters get the centre wrong for some partial Fourier scans. The field's own faults move a real
echo by a few samples too, so only a large gap counts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.raw.placement import whole_length
from mmvdist.io.raw.readouts import CALIBRATION, IMAGE, NOISE, Measurement, glance, one_image

PEAKED = 3.0  # below this many times the median, the strongest line or sample is no echo
LEAST_GAP, LEAST_SHARE = 4, 1 / 16  # in samples and as a share of the axis; less is ignored
# The echo's power over that at the stated centre. Between these two the case is unclear.
DOUBTFUL, CLEAR = 3.0, 10.0
AXES = ("partition", "line", "sample")


class Profile(NamedTuple):
    """The power along one axis of k-space."""

    places: NDArray
    power: NDArray

    @property
    def peak(self) -> int | None:
        is_peaked = self.power.max() > PEAKED * np.median(self.power)
        return int(self.places[self.power.argmax()]) if is_peaked else None

    def contrast(self, stated: int) -> float:
        """How much stronger the peak is than what lies nearest to `stated`. 1 if that is close."""
        gaps = abs(self.places - stated)
        allowed = max(LEAST_GAP, LEAST_SHARE * np.ptp(self.places))
        if gaps.min() < LEAST_GAP:  # undersampling may have skipped the stated line
            allowed = max(allowed, 2 * gaps.min())
        if self.peak is None or abs(self.peak - stated) <= allowed:
            return 1.0
        return float(self.power.max() / max(self.power[gaps <= gaps.min() + 1].max(), 1e-300))


def settle(measurement: Measurement, choice: str | None) -> None:
    """Set each readout's `centre`, with its sample counted in the direction of rising k.

    `choice` is that of --centre.
    """
    table = measurement.table
    for axis in (1, 0):
        _settle_lines(measurement, axis, choice)
        _settle_reference(measurement, axis)
    offset, ways = 0, table["reversed"] & (not measurement.encoding.epi)  # EPI's share a centre
    for is_reversed in (False, True):
        chosen = (ways == is_reversed) & (table["role"] != NOISE)
        if (chosen & (table["role"] & IMAGE != 0)).any():
            offset = _settle_samples(measurement, chosen, offset, choice)


def _stated_centre(measurement: Measurement, rows: NDArray, axis: int) -> int:
    """The central partition (`axis` 0) or line (`axis` 1) of `rows`, by the headers alone."""
    count = measurement.having(IMAGE)["index"].max(0) + 1
    lengths = whole_length(np.array(measurement.encoding.matrix[:2]), count)
    return int(rows["centre"][0, axis] or lengths[axis] // 2)


def _settle_lines(measurement: Measurement, axis: int, choice: str | None) -> None:
    """Set the central partition (`axis` 0) or the central line (`axis` 1) of all readouts."""
    image = measurement.having(IMAGE)
    rows = one_image(image)
    if choice == "header" or not np.ptp(rows["index"][:, axis]):
        return
    stated, last = _stated_centre(measurement, rows, axis), image["index"][:, axis].max()
    if stated > last and rows["samples"][0] < measurement.encoding.matrix[2] / 2:
        return  # the header is that of another scan, as `placement.place` will find
    profile = _across_lines(measurement, rows, axis)
    centre = _nearest(measurement, profile, stated, int(rows["own_centre"][0, axis]))
    centre = _by_samples(measurement, profile, centre, AXES[axis], choice)
    if centre != stated:
        measurement.table["centre"][:, axis] = centre
        _tell(measurement, AXES[axis], stated, centre)


def _settle_reference(measurement: Measurement, axis: int) -> None:
    """Set the centre of a separate reference scan, which may count its own lines from 0."""
    table = measurement.table
    if not (only := table["role"] == CALIBRATION).any():
        return
    rows, image = one_image(table[only]), measurement.having(IMAGE)
    first, last = rows["index"][:, axis].min(), rows["index"][:, axis].max()
    stated, own = _stated_centre(measurement, rows, axis), int(rows["own_centre"][0, axis])
    own = 0 if own == image["own_centre"][0, axis] else own
    if first == 0 and 0 < last < stated:
        table["centre"][only, axis] = own if 0 < own <= last else (last + 1) // 2
    elif last > first and (own or first == 0):
        profile = _across_lines(measurement, rows, axis)
        table["centre"][only, axis] = _nearest(measurement, profile, stated, own or (last + 1) // 2)


def _nearest(measurement: Measurement, profile: Profile, stated: int, other: int) -> int:
    """The `stated` centre or the `other` one, whichever lies nearer to the echo."""
    if not max(profile.places.min(), 1) <= other <= profile.places.max():
        return stated
    if (peak := profile.peak) is None:
        return other if measurement.encoding.siemens else stated
    return min((stated, other), key=lambda centre: abs(centre - peak))


def _settle_samples(
    measurement: Measurement, chosen: NDArray, offset: int, choice: str | None
) -> int:
    """Set the central sample of the `chosen` readouts, and return the echo's offset from it.

    `offset` is the same for the forward readouts, if these are the reversed ones.
    """
    table = measurement.table
    rows = one_image(table[chosen & (table["role"] & IMAGE != 0)])
    profile, length = _along_readouts(measurement, rows), int(rows["samples"][0])
    given = table["centre"][chosen, 2]
    if rows["reversed"].all() and (stated := int(rows["centre"][0, 2])):
        # ISMRMRD counts the centre among the samples as they are stored. What Siemens does is not
        # known, so the echo decides where it can.
        mirrored = length - 1 - stated
        is_mirrored = not measurement.encoding.siemens
        if choice != "header" and (peak := profile.peak) is not None:
            to_stated, to_mirrored = abs(peak - offset - stated), abs(peak - offset - mirrored)
            if to_stated != to_mirrored:
                is_mirrored = to_mirrored < to_stated
        if is_mirrored:
            table["centre"][chosen, 2] = np.where(given, table["samples"][chosen] - 1 - given, 0)
            rows["centre"][0, 2] = mirrored
    stated = int(rows["centre"][0, 2]) or length // 2
    if choice == "header":
        return 0
    centre = _by_samples(measurement, profile, stated, "sample", choice)
    if centre != stated:
        table["centre"][chosen & (table["samples"] == length), 2] = centre
        _tell(measurement, "sample", stated, centre)
    return 0 if profile.peak is None else profile.peak - centre


def _by_samples(
    measurement: Measurement, profile: Profile, stated: int, axis: str, choice: str | None
) -> int:
    """The echo's place if it clearly lies elsewhere, and else `stated`. A doubt is an error."""
    contrast, peak = profile.contrast(stated), profile.peak
    if peak is not None and (contrast > CLEAR or choice == "samples"):
        return peak
    if contrast > DOUBTFUL:
        raise InputError(
            f"{measurement.file} states that {axis} {stated} is the centre of k-space, and its "
            f"samples suggest {axis} {peak}: choose with --centre header or --centre samples"
        )
    return stated


def _tell(measurement: Measurement, axis: str, stated: int, found: int) -> None:
    measurement.notices.append(
        f"states that {axis} {stated} is the centre of k-space, and has it at {axis} {found}: "
        "that one is used (--centre header prevents it)"
    )


def _across_lines(measurement: Measurement, rows: NDArray, axis: int) -> Profile:
    """The power of each line or partition, in the middle of the other of those two axes.

    A line counts with its third largest sample, so that a spike is not taken for the echo.
    """
    others = rows["index"][:, 1 - axis]
    middle = rows["centre"][0, 1 - axis] or np.median(others)
    rows = rows[others == others[abs(others - middle).argmin()]]
    places, first = np.unique(rows["index"][:, axis], return_index=True)
    powers = (np.sum(abs(line) ** 2, 0) for line in glance(measurement, rows[first]))
    return Profile(places, np.array([np.sort(power)[-3:][0] for power in powers]))


def _along_readouts(measurement: Measurement, rows: NDArray) -> Profile:
    """The power of each sample, in the lines nearest to the centre of k-space.

    Each sample counts with the second strongest line, because the strongest might hold a spike.
    """
    rows = rows[rows["samples"] == rows["samples"][0]]
    middle = np.where(rows["centre"][0, :2], rows["centre"][0, :2], np.median(rows["index"], 0))
    nearest = rows[np.argsort(abs(rows["index"] - middle).sum(1), kind="stable")[:9]]
    powers = np.sort([np.sum(abs(line) ** 2, 0) for line in glance(measurement, nearest)], 0)
    return Profile(np.arange(powers.shape[1]), powers[-2:][0])

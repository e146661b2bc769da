"""Raw scans that make no image, or one that we would reconstruct wrongly."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import damaged
from mmvdist.io.raw.alternation import alternate
from mmvdist.io.raw.readouts import CALIBRATION, IMAGE, Measurement, glance, kept, one_image

TRAIN = 8  # the number of lines over which their timing is judged
QUICKEST = 1.25  # ms; lines that follow each other this quickly leave no time for a pulse


def refusal(measurement: Measurement, kind: str) -> InputError:
    return InputError(
        f"{measurement.file} is {kind}, which mmvdist cannot reconstruct correctly: "
        "correct and grid it with another tool, and give the k-space from that"
    )


def check_readouts(measurement: Measurement) -> None:
    """Refuse a raw scan, Cartesian or not, whose readouts we cannot make an image of."""
    file, image = measurement.file, measurement.having(IMAGE)
    if measurement.encoding.refusal:
        raise refusal(measurement, measurement.encoding.refusal)
    forward, backward = (image["counters"][image["reversed"] == way] for way in (False, True))
    if set(map(bytes, forward)) & set(map(bytes, backward)):
        raise refusal(measurement, "EPI (its lines alternate in direction)")
    if not len(image):
        raise InputError(
            f"{file} holds no imaging readouts, only noise, calibration or other data: "
            "give the file of the scan itself"
        )
    if np.ptp(image["coils"]):
        raise InputError(
            f"{file} has readouts with {image['coils'].min()} and with {image['coils'].max()} "
            "coils: save each coil selection as a scan of its own"
        )
    first, stop = kept(measurement.table)
    if not image["coils"][0] or (stop <= first).any():
        raise damaged(file, "a readout holds no samples")
    _check_slices(measurement, image)


def _check_slices(measurement: Measurement, image: NDArray) -> None:
    """Refuse slices that were excited together.

    Converters do not mark them. They show because each slice has calibration lines of its own.
    """
    imaged = len(np.unique(image["counters"][:, 0]))
    reference = measurement.table[measurement.table["role"] == CALIBRATION]
    calibrated, stated = len(np.unique(reference["counters"][:, 0])), measurement.encoding.slices
    if calibrated > imaged and calibrated % imaged == 0 and stated in (0, calibrated):
        kind = f"simultaneous multi-slice ({imaged} slices are imaged, and {calibrated} calibrated)"
        raise refusal(measurement, kind)
    if stated > imaged and stated % imaged == 0:
        measurement.notices.append(
            f"has a header for {stated} slices and readouts for {imaged}: if several were excited "
            "together, each image shows them on top of each other"
        )


def check_lines(measurement: Measurement) -> None:
    """Refuse a Cartesian scan that is unmarked EPI, or whose counters do not order its lines."""
    image = measurement.having(IMAGE)
    rows = one_image(image)
    # The ticks of other makers' clocks have no fixed length.
    if measurement.encoding.siemens and _is_one_train(rows):
        raise refusal(measurement, "EPI (its lines follow each other too quickly for any other)")
    in_order = np.array_equal(image["index"][:, 1], np.arange(len(image)))
    if measurement.encoding.pulseq and in_order and not image["counters"].any():
        raise InputError(
            f"{measurement.file} is a Pulseq scan whose readouts are only counted, so their order "
            "cannot be known: give its sequence with --sequence FILE.seq"
        )
    if _alternates(measurement, rows):
        raise refusal(measurement, "EPI (its lines alternate in direction, and no flag says so)")


def _is_one_train(rows: NDArray) -> bool:
    """Whether the lines follow each other as quickly as only those of one echo train can."""
    times, lines = rows["time"], rows["index"][:, 1]
    if len(rows) <= TRAIN or not np.ptp(times) or not np.diff(lines).all():
        return False
    return bool(np.median(abs(times[TRAIN:] - times[:-TRAIN])) <= TRAIN * QUICKEST)


def _alternates(measurement: Measurement, rows: NDArray) -> bool:
    """Whether the middle lines of the middle partition alternate in direction."""
    rows = rows[rows["index"][:, 0] == np.sort(rows["index"][:, 0])[len(rows) // 2]]
    rows = rows[np.unique(rows["index"][:, 1], return_index=True)[1]]
    rows = rows[max(len(rows) // 2 - 32, 0) :][:64]
    if len(rows) <= TRAIN or np.ptp(rows["samples"]):
        return False
    return alternate(abs(np.fft.fft(np.stack(list(glance(measurement, rows))))))

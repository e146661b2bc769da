"""Raw scans that make no image, or one that we would reconstruct wrongly."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import damaged
from mmvdist.io.raw.order import alternate, are_in_order
from mmvdist.io.raw.readouts import IMAGE, Measurement, glance, kept, one_image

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


def check_lines(measurement: Measurement) -> None:
    """Refuse a Cartesian scan that is unmarked EPI, or whose counters do not order its lines."""
    encoding, image = measurement.encoding, measurement.having(IMAGE)
    rows = one_image(image)
    # The ticks of other makers' clocks have no fixed length.
    if encoding.siemens and not encoding.epi and _is_one_train(rows):
        raise _unmarked_epi(measurement, "follow each other too quickly for any other scan")
    if _alternates(measurement, rows):
        raise _unmarked_epi(measurement, "alternate in direction")
    in_order = np.array_equal(image["index"][:, 1], np.arange(len(image)))
    if encoding.pulseq and in_order and not image["counters"].any():
        advice = "give its sequence with --sequence FILE.seq"
        if np.ptp(image["samples"]) or not are_in_order(glance(measurement, image)):
            raise InputError(
                f"{measurement.file} is a Pulseq scan whose readouts are only counted, and are not "
                f"the lines of one image in their order: {advice}"
            )
        measurement.notices.append(
            "is a Pulseq scan whose readouts are only counted. They look like the lines of one "
            f"image in their order, and are read so: to be sure, {advice}"
        )


def _unmarked_epi(measurement: Measurement, sign: str) -> InputError:
    remedy = "flag the reversed lines as such, and turn none of them round"
    if measurement.encoding.pulseq:
        remedy = "give its sequence with --sequence FILE.seq"
    return InputError(
        f"{measurement.file} is EPI whose flags do not tell the lines' directions (they {sign}): "
        f"{remedy}"
    )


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

"""Which slices were excited together.

Converters do not mark them. They show because each slice has reference lines of its own, and only
one of each group has imaging lines.
"""

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.raw.readouts import CALIBRATION, IMAGE, Measurement
from mmvdist.io.raw.refusals import refusal


def spread_out(measurement: Measurement, is_on_grid: bool) -> NDArray | None:
    """Give each slice the imaging lines of its group.

    Returns the slices' counters as (group, member), in the order of their positions, or None if
    each was excited alone.
    """
    table, encoding = measurement.table, measurement.encoding
    image, reference = measurement.having(IMAGE), table[table["role"] == CALIBRATION]
    (imaged, at), (calibrated, positions) = _slices(image), _slices(reference)
    factor, rest = divmod(len(calibrated), len(imaged))
    if factor < 2 or rest or not (encoding.multiband or encoding.slices in (0, len(calibrated))):
        _check_single(measurement, len(imaged))
        return None
    if not is_on_grid or np.ptp(image["index"][:, 0]):
        raise refusal(measurement, "simultaneous multi-slice off the grid, or of volumes")
    if image["coils"][0] < factor:
        raise InputError(
            f"{measurement.file} has {factor} slices at once and only {image['coils'][0]} coils, "
            "which cannot tell them apart: give a scan with more coils"
        )
    # The slices of a group lie evenly spread over the stack.
    groups = np.argsort(_heights(positions, calibrated), kind="stable").reshape(factor, -1).T
    if len(np.unique(positions, axis=0)) == len(positions):
        points = np.concatenate([positions[groups], positions[groups].mean(1, keepdims=True)], 1)
        nearest = np.linalg.norm(at[:, None, None] - points, axis=-1)
        # A group lies at one of its slices or, failing that, at their middle.
        own = (nearest + 0.01 * (np.arange(factor + 1) == factor)).min(2).argmin(1)
        groups = groups[own] if len(set(own)) == len(own) else groups
    copies = np.tile(image, (factor, 1))
    members = groups[imaged.searchsorted(image["counters"][:, 0])].T
    copies["counters"][..., 0], copies["position"] = calibrated[members], positions[members]
    copies["role"] = IMAGE
    measurement.table = np.concatenate([table[table["role"] & IMAGE == 0], copies.ravel()])
    return calibrated[groups]


def _slices(table: NDArray) -> tuple[NDArray, NDArray]:
    """The counters that occur, and their positions."""
    counters, firsts = np.unique(table["counters"][:, 0], return_index=True)
    return counters, np.nan_to_num(table["position"][firsts], posinf=0, neginf=0).astype(float)


def _heights(positions: NDArray, counters: NDArray) -> NDArray:
    """Along the patient's axis on which they differ most, or else the `counters`."""
    spans = np.ptp(positions, axis=0)
    return positions[:, spans.argmax()] if spans.any() else counters


def _check_single(measurement: Measurement, imaged: int) -> None:
    """Refuse or doubt a scan whose header speaks against one slice at a time."""
    encoding = measurement.encoding
    if encoding.multiband:
        raise refusal(
            measurement, "simultaneous multi-slice without reference lines for each slice"
        )
    if encoding.slices > imaged and encoding.slices % imaged == 0:
        measurement.notices.append(
            f"has a header for {encoding.slices} slices and readouts for {imaged}: if several were "
            "excited together, each image shows them on top of each other"
        )

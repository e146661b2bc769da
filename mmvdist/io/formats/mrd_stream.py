"""MRD version 2: a binary stream of a header, and then acquisitions among other items."""

import math
import mmap
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers import yardl
from mmvdist.io.containers.file import File, damaged
from mmvdist.io.formats import ismrmrd_header, ismrmrd_table
from mmvdist.io.formats.siemens_protocol import TICK
from mmvdist.io.hints import Hints
from mmvdist.io.raw.assembly import assemble
from mmvdist.io.raw.readouts import COUNTERS, READOUT, Measurement


def recognises(file: File, start: bytes) -> bool:
    return start.startswith(yardl.MAGIC)


def read(file: File, hints: Hints) -> xr.Dataset:
    return assemble(index, file, hints)


def index(file: File, variable: str | None) -> Measurement:
    """List the readouts, without reading their samples."""
    if variable is not None:
        raise InputError(f"{file} holds one scan: drop --variable")
    with file.open() as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            return _measurement(file, yardl.Reader(content))
        except AttributeError as error:
            raise damaged(file, "its schema is not that of MRD") from error


def _measurement(file: File, reader: yardl.Reader) -> Measurement:
    if reader.protocol != "Mrd":
        raise InputError(
            f"{file} is a stream of {reader.protocol!r:.40}: give the scan's own stream"
        )
    if (header := reader.value("header")) is None:
        raise InputError(f"{file} is an MRD stream without a header: save it with one")
    items = (item for tag, item in reader.stream("data") if tag.lower() == "acquisition")
    rows, turned = [], 0
    for acquisition in items:
        rows.append(_readout(file, acquisition))
        turned += _has_phase(acquisition.get("phase"), reader)
    spaces = ismrmrd_header.encodings(_as_xml("header", header), file)
    measurement = ismrmrd_table.measurement(file, "MRD 2", np.array(rows, READOUT), spaces)
    if turned:
        measurement.notices.append(
            f"has {turned} readouts with a phase of their own, whose unit and sign MRD does not "
            "state: it is not applied, so if the samples still hold it, take it out first"
        )
    return measurement


def _has_phase(phase: object, reader: yardl.Reader) -> bool:
    """Whether an acquisition's optional `phase` has any entry but 0."""
    if not isinstance(phase, yardl.Floats):
        return False
    return any(
        reader.content[
            phase.offset : phase.offset + yardl.FLOAT_BYTES[phase.kind] * math.prod(phase.shape)
        ]
    )


def _readout(file: File, acquisition: dict[str, Any]) -> NDArray:
    """The acquisition's row of the table."""
    head = _zero_if_unset(acquisition.get("head", acquisition))  # the first releases had no `head`
    counters = _zero_if_unset(head["idx"])
    data, path, row = acquisition["data"], acquisition["trajectory"], np.zeros((), READOUT)
    if data.kind != "complexfloat32" or path.kind != "float32":
        raise damaged(file, "its schema is not that of MRD")
    row["offset"], (row["coils"], row["samples"]) = data.offset, data.shape
    row["stride"], row["discard"] = 8 * data.shape[1], (head["discardPre"], head["discardPost"])
    if path.shape[1] == data.shape[1]:
        row["path_offset"], row["path_rank"], row["path_by_axis"] = path.offset, path.shape[0], True
    row["dwell"] = head["sampleTimeNs"] / 1e3 or head["sampleTimeUs"]
    row["time"] = head["acquisitionTimeStampNs"] / 1e6 or head["acquisitionTimeStamp"] * TICK
    row["index"] = counters["kspaceEncodeStep2"], counters["kspaceEncodeStep1"]
    row["counters"], row["average"] = [counters[name] for name in COUNTERS], counters["average"]
    row["segment"] = counters["segment"]
    row["centre"][2], row["position"] = head["centerSample"], head["position"]
    if len(counters["user"]) > 6:
        row["own_centre"] = np.minimum(counters["user"][6:4:-1], 2**16)
    row["directions"] = [head[name] for name in ("sliceDir", "phaseDir", "readDir")]
    row["flags"], row["encoding"] = head["flags"], head["encodingSpaceRef"]
    return row[()]


def _zero_if_unset(record: dict[str, Any]) -> dict[str, Any]:
    return defaultdict(int, {name: value for name, value in record.items() if value is not None})


def _as_xml(name: str, value: object) -> ElementTree.Element:
    """The header as version 1 has it, so that one parser serves both."""
    element = ElementTree.Element(name)
    if not isinstance(value, dict):
        element.text = "" if value is None else str(value)
        return element
    for key, item in value.items():
        element.extend(_as_xml(key, each) for each in (item if isinstance(item, list) else [item]))
    return element

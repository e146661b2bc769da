"""Siemens raw files (twix, .dat) from VB to XA, by the layouts and flags of twixtools.

The readouts are walked here: `twixtools.read_twix` reads every sample, keeps an object for every
coil of every readout, and takes a file that was cut short for a whole one.
"""

import re
import struct
from typing import IO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers.file import File, damaged, read_at
from mmvdist.io.formats import siemens_protocol
from mmvdist.io.hints import Hints
from mmvdist.io.raw.assembly import assemble
from mmvdist.io.raw.readouts import (
    CALIBRATION,
    IMAGE,
    NAVIGATOR,
    NOISE,
    READOUT,
    UNUSED,
    Measurement,
    columns,
    roles,
)
from mmvdist.notices import log

# The flags of readouts that are left out: feedback, stabilisation and dummies.
OTHER = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "SLICE_ACCEL_PHASCOR"),
    *("RETRO_DUMMYSCAN", "MDH_VOP", "noname60"),
)
SINGLE_BAND = 16  # a role that lasts until it is known whether there are other reference lines
RECORDS = 4096  # how many readout headers are held at a time
# The length of the protocol, its number of sections, and the name of the first.
VB_START = re.compile(rb"....[\x01-\x40]\0\0\0[A-Z][A-Za-z]{3,}\0", re.DOTALL)


def recognises(file: File, start: bytes) -> bool:
    """There is no signature: VD and later start with a directory, and VB with its protocol."""
    return len(start) > 24 and (_is_directory(start) or bool(VB_START.match(start)))


def _is_directory(start: bytes) -> bool:
    first, count, offset = struct.unpack_from("<II8xQ", start)
    return first < 10000 and 1 <= count <= 64 and 8 + 64 * 152 <= offset < 1 << 20


def read(file: File, hints: Hints) -> xr.Dataset:
    with file.open() as stream:
        count = len(_directory(file, stream)[0])
    if count > 1 and hints.variable is None:
        log.info(f"reading the last of {count} measurements in {file} (--variable N for another)")
    return assemble(index, file, hints)


def index(file: File, variable: str | None) -> Measurement:
    """List the readouts of the measurement numbered `variable`, without reading their samples."""
    with file.open() as stream:
        spans, modern = _directory(file, stream)
        chosen = _chosen(file, variable, len(spans))
        protocol, table, notices = _measurement(file, stream, *spans[chosen], modern)
        has_reference = (table["role"] == CALIBRATION).any()
        table["role"][table["role"] == SINGLE_BAND] = UNUSED if has_reference else CALIBRATION
        of_noise = protocol.noise_dwell(table["samples"])
        table["dwell"] = np.where(table["role"] == NOISE, of_noise, protocol.dwell)
        coils = table["coils"][table["role"] & IMAGE != 0][:1]
        # The noise scan is usually part of an adjustment that comes first.
        for span in reversed(spans[:chosen]):
            if np.isin(table["coils"][table["role"] == NOISE], coils).any():
                break
            its_protocol, earlier, _ = _measurement(file, stream, *span, modern)
            earlier["dwell"] = its_protocol.dwell
            table = np.concatenate([earlier[earlier["role"] == NOISE], table])
    return Measurement(file, "Siemens twix", table, protocol.encoding(), notices)


def _directory(file: File, stream: IO[bytes]) -> tuple[list[tuple[int, int]], bool]:
    """Where each measurement starts and ends, and whether the file is of version VD or later."""
    from twixtools.hdr_def import MultiRaidFileHeader

    if not _is_directory(read_at(stream, 0, 24)):
        return [(0, file.size)], False
    content = read_at(stream, 0, MultiRaidFileHeader.itemsize)
    directory = np.frombuffer(content, MultiRaidFileHeader)[0]
    entries = directory["entry"][: directory["hdr"]["count_"]][["off_", "len_"]].tolist()
    spans = [(start, start + length if length else file.size) for start, length in entries]
    file.require(max(end for _, end in spans))
    return spans, True


def _chosen(file: File, variable: str | None, count: int) -> int:
    if variable is None:
        return count - 1
    if variable not in map(str, range(1, count + 1)):
        raise InputError(f"{file} holds measurements 1 to {count}: give --variable one of those")
    return int(variable) - 1


def _measurement(
    file: File, stream: IO[bytes], start: int, end: int, modern: bool
) -> tuple[siemens_protocol.Protocol, NDArray, list[str]]:
    """The protocol, the readouts and the warnings of the measurement from `start` to `end`."""
    from twixtools import mdh_def

    (length,) = struct.unpack("<I", read_at(stream, start, 4))
    file.require(start + length)
    protocol = siemens_protocol.Protocol(read_at(stream, start, min(length, 1 << 25)))
    header = np.dtype(mdh_def.Scan_header if modern else mdh_def.VB17_header)
    # From VD on a readout has one header and a short one for each coil; in VB each coil has it all.
    lead = header.itemsize if modern else 0
    gap = np.dtype(mdh_def.Channel_header).itemsize if modern else header.itemsize
    flags_at = (header.fields or {})["EvalInfoMask"][1]
    is_last, is_sync, is_attenuated = map(_bits, ("ACQEND", "SYNCDATA", "RAWDATACORRECTION"))
    heads: list[bytes] = []
    offsets: list[int] = []
    blocks, at, attenuated = [], start + length, 0
    while at != end:
        if at + flags_at + 12 > end:
            raise damaged(file, "a measurement stops in the middle of a readout")
        flags, samples, coils = struct.unpack("<QHH", read_at(stream, at + flags_at, 12))
        if flags & is_last:
            break
        head = read_at(stream, at, header.itemsize)
        if flags & is_sync:
            size = struct.unpack_from("<I", head)[0] % (1 << 25)
        else:
            size = lead + coils * (gap + 8 * samples) if coils and samples else 0
            if flags & is_attenuated:
                attenuated += 1
            heads.append(head)
            offsets.append(at + lead + gap)
        if size < header.itemsize:
            raise damaged(file, f"byte {at:,} does not start a readout")
        if len(heads) == RECORDS:
            blocks.append(_table(np.frombuffer(b"".join(heads), header), offsets, gap))
            heads, offsets = [], []
        at += size
    blocks.append(_table(np.frombuffer(b"".join(heads), header), offsets, gap))
    notices = ["has no end mark: the scan may have been cut short"] if at == end else []
    if attenuated:
        notices.append(f"has {attenuated} readouts with another receiver gain, left uncorrected")
    return protocol, np.concatenate(blocks), notices


def _bits(*names: str) -> int:
    from twixtools.mdh_def import mask_dict

    return sum(1 << mask_dict[name] for name in names)


def _table(heads: NDArray, offsets: list[int], gap: int) -> NDArray:
    """The readouts, from their headers. `gap` bytes precede each coil's samples."""

    def flagged(*names: str) -> NDArray:
        return heads["EvalInfoMask"] & np.uint64(_bits(*names)) != 0

    table, counters = np.zeros(len(heads), READOUT), heads["Counter"]
    table["offset"], table["reversed"] = offsets, flagged("REFLECT")
    table["samples"], table["coils"] = heads["SamplesInScan"], heads["UsedChannels"]
    table["stride"], table["average"] = gap + 8 * table["samples"], counters["Ave"]
    table["discard"] = columns(heads["CutOff"], "Pre", "Post")
    table["index"] = columns(counters, "Par", "Lin")
    table["centre"] = columns(heads, "CenterPar", "CenterLin", "CenterCol")
    table["counters"] = columns(counters, "Sli", "Eco", "Phs", "Rep", "Set")
    table["position"] = columns(heads["SliceData"]["SlicePos"], "Sag", "Cor", "Tra")
    table["role"] = roles(*map(flagged, ("NOISEADJSCAN", "PATREFANDIMASCAN", "PATREFSCAN")))
    table["role"][flagged("SLICE_ACCEL_REFSCAN")] = SINGLE_BAND
    table["role"][flagged(*OTHER)] = UNUSED
    table["role"][flagged("PHASCOR") & ~flagged("SLICE_ACCEL_PHASCOR")] = NAVIGATOR
    table["time"], table["segment"] = siemens_protocol.TICK * heads["TimeStamp"], counters["Seg"]
    table["directions"] = _directions(heads["SliceData"]["Quaternion"])
    return table


def _directions(quaternions: NDArray) -> NDArray:
    """The directions of slice, phase and readout. They are zero if the quaternion is no rotation.

    A quaternion is (w, x, y, z), and turns the axes into those of phase, readout and slice.
    """
    from scipy.spatial.transform import Rotation

    directions = np.zeros((len(quaternions), 3, 3))
    with np.errstate(all="ignore"):
        is_unit = abs(np.linalg.norm(quaternions.astype(float), axis=1) - 1) < 1e-2
    if is_unit.any():
        turns = Rotation.from_quat(quaternions[is_unit], scalar_first=True).as_matrix()
        directions[is_unit] = turns.mT[:, [2, 0, 1]]
    return directions

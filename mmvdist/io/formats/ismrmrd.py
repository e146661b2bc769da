"""ISMRMRD (MRD) files: an XML header and a list of acquisitions, in HDF5."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.containers import hdf5
from mmvdist.io.containers.file import File, damaged
from mmvdist.io.containers.hdf5_heap import Heap, read_text
from mmvdist.io.formats import ismrmrd_header, ismrmrd_table
from mmvdist.io.formats.siemens_protocol import TICK
from mmvdist.io.hints import Hints
from mmvdist.io.raw.assembly import assemble
from mmvdist.io.raw.readouts import COUNTERS, READOUT, Measurement, columns


def _groups(file: File) -> list[str]:
    """The groups that hold acquisitions: as a rule just one, `dataset`."""
    stored = hdf5.datasets(file)
    records = [key for key in stored if "head" in (stored[key].dtype.names or ())]
    return [key.rpartition("/")[0] for key in records if key.rpartition("/")[2] == "data"]


def recognises(file: File, start: bytes) -> bool:
    return hdf5.is_hdf5(start) and (bool(_groups(file)) or "dataset/xml" in hdf5.datasets(file))


def read(file: File, hints: Hints) -> xr.Dataset:
    return assemble(index, file, hints)


def index(file: File, variable: str | None) -> Measurement:
    """List the readouts of the group `variable`, without reading their samples."""
    group = _chosen(file, variable)
    stored = hdf5.datasets(file).get(f"{group}/xml".lstrip("/"))
    if stored is None:
        raise damaged(file, "it has no XML header")
    spaces = ismrmrd_header.parse(read_text(stored), file)
    with hdf5.opened(file) as root, file.open() as stream:
        heap = Heap(file, stream, root)
        blocks = [_table(block, heap) for block in heap.records(root[f"{group}/data"])]
    table = np.concatenate([np.empty(0, READOUT), *blocks])
    return ismrmrd_table.measurement(file, "ISMRMRD", table, spaces)


def _chosen(file: File, variable: str | None) -> str:
    groups = _groups(file)
    if not groups:
        raise InputError(f"{file} has an ISMRMRD header and no acquisitions: give the raw data")
    if variable is None and len(groups) == 1:
        return groups[0]
    if variable is None or variable.strip("/") not in groups:
        raise InputError(f"{file} holds the scans {', '.join(groups)}: choose one with --variable")
    return variable.strip("/")


def _table(records: NDArray, heap: Heap) -> NDArray:
    """The readouts of a block of `records`."""
    head, counters = records["head"], records["head"]["idx"]
    table = np.zeros(len(records), READOUT)
    table["flags"], table["encoding"] = head["flags"], head["encoding_space_ref"]
    table["samples"], table["coils"] = head["number_of_samples"], head["active_channels"]
    table["stride"], table["path_rank"] = 8 * table["samples"], head["trajectory_dimensions"]
    table["discard"] = columns(head, "discard_pre", "discard_post")
    table["dwell"], table["time"] = head["sample_time_us"], TICK * head["acquisition_time_stamp"]
    table["index"] = columns(counters, "kspace_encode_step_2", "kspace_encode_step_1")
    table["counters"], table["segment"] = columns(counters, *COUNTERS), counters["segment"]
    table["centre"][:, 2], table["average"] = head["center_sample"], counters["average"]
    table["position"], table["own_centre"] = head["position"], counters["user"][:, [6, 5]]
    table["directions"] = np.stack([head[f"{name}_dir"] for name in ("slice", "phase", "read")], 1)
    samples = table["samples"].astype(np.int64)
    is_plain = table["flags"] & (ismrmrd_table.IS_OTHER | ismrmrd_table.IS_COMPRESSED) == 0
    is_short = records["data"]["count"] != 2 * samples * table["coils"]
    if is_short[is_plain].any():
        raise damaged(heap.file, "an acquisition does not hold the samples that it promises")
    table["coils"][is_short] = 0
    table["path_rank"][records["traj"]["count"] != samples * table["path_rank"]] = 0
    # A reference starts with its count, and one with a count of 0 points nowhere.
    references = zip(records["data"].tolist(), records["traj"].tolist(), strict=True)
    for at, (data, path) in enumerate(references):
        table["offset"][at] = heap.offset(data, 4) if data[0] else 0
        table["path_offset"][at] = heap.offset(path, 4) if path[0] else 0
    return table

"""Files that we know and do not read, each with the way out."""

import re
import struct
from pathlib import Path

from mmvdist.errors import InputError
from mmvdist.io.containers import hdf5
from mmvdist.io.containers.file import File

# (offset, signature, what it is, the way out)
SIGNATURES = (
    (128, b"DICM", "a DICOM image", "export the raw data from the scanner"),
    (344, b"n+1\0", "a NIfTI image", "give the raw data"),
    (0, b"\x1f\x8b", "compressed with gzip", "unpack it, if it holds raw data"),
    (0, b"version https://git-lfs", "a Git LFS pointer", "fetch the file with git lfs pull"),
    (0, b'{"yardl"', "an MRD 2 stream in NDJSON", "save it as a binary stream"),
    (0, b"# Pulseq", "a Pulseq sequence", "give the scan, and this file as --sequence"),
    *((0, bytes([0x80, n]), "a Python pickle", "save it with numpy.save") for n in range(2, 6)),
)
PHILIPS = {".raw": ".lab", ".data": ".list"}  # the samples, and the file that describes them
PHILIPS_ALONE = (".lab", ".sin", ".list", ".cpx")
BRUKER = re.compile(r"fid|ser|acqp|method|rawdata\.job\d+")


def _refusal(name: object, kind: str, way_out: str) -> InputError:
    return InputError(f"{name} is {kind}, which mmvdist does not read: {way_out}")


def _of_maker(name: object, kind: str, maker: str) -> InputError:
    return _refusal(name, kind, f"convert it to ISMRMRD with {maker}_to_ismrmrd")


def check_containers(file: File, start: bytes) -> None:
    """Refuse what one of our readers would otherwise take for a file of its own."""
    if hdf5.is_hdf5(start) and any(
        key.startswith("ArchiveMetaData/") for key in hdf5.datasets(file)
    ):
        raise _of_maker(file, "a GE ScanArchive", "ge")


def check_folder(name: str) -> None:
    folder = Path(name).expanduser()
    if "://" not in name and ((folder / "acqp").is_file() or any(folder.glob("*/acqp"))):
        raise _of_maker(name, "a Bruker ParaVision scan", "bruker")


def refusal(file: File, start: bytes) -> InputError:
    """The error for a file that none of our readers knows. It names the format if it can."""
    for offset, signature, kind, way_out in SIGNATURES:
        if start[offset:].startswith(signature):
            return _refusal(file, kind, way_out)
    return makers_refusal(file, start) or InputError(
        f"{file} is in no format that mmvdist reads, or its start is damaged: "
        "give an ISMRMRD, fastMRI, Siemens, BART, MATLAB 5 or 7.3, NumPy or zarr scan"
    )


def makers_refusal(file: File, start: bytes) -> InputError | None:
    """The error for the raw data of a scanner whose format we do not read, if this is such."""
    path, suffix = file.path, file.path.suffix.lower()
    # A P-file starts with the revision of its header.
    is_p_file = (
        re.fullmatch(r"P\d{5}\.7", path.name)
        and 5 <= struct.unpack("<f", start[:4].ljust(4))[0] < 100
    )
    if b"GE_MED_NMR" in start or is_p_file:
        return _of_maker(file, "a GE P-file", "ge")
    partners = (PHILIPS[suffix], PHILIPS[suffix].upper()) if suffix in PHILIPS else ()
    if suffix in PHILIPS_ALONE or any(path.with_suffix(each).exists() for each in partners):
        return _of_maker(file, "a Philips raw file", "philips")
    if BRUKER.fullmatch(path.name) or (start.startswith(b"##TITLE") and b"Bruker" in start):
        return _of_maker(file, "a Bruker ParaVision file", "bruker")
    return None

"""DICOM series, one file for each plane. They are marked as derived, and have no patient field.

An MR image has no rescale, and a viewer's window is at least 1 wide. So the pixels are integers
with a window, and the factor to the result's values stands in the real world value mapping.
"""

import hashlib
import math
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist import __version__
from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.io.echo_times import ECHO_DIMS, ECHO_TIME, FIELD_STRENGTH
from mmvdist.io.store import RECORD
from mmvdist.notices import warn

if TYPE_CHECKING:
    from pydicom import Dataset

SUFFIXES = (".dcm",)

LARGEST = 32767  # of a stored value, which then suits viewers that take it as signed
WINDOWED = 0.999  # the share of the pixels that the window holds, so that a spike cannot dim it
LONGEST_DESCRIPTION = 64  # characters, by the standard
TIME_DIMS = ("frame", "phase", "repetition", "time")
# The units of our maps, with their code and their meaning in UCUM.
UNITS = {"ms": ("ms", "millisecond"), "1/s": ("/s", "per second"), "Hz": ("Hz", "hertz")}
UNITS["1"] = ("1", "no units")
PURPOSE = "for research only, not for diagnosis"
# The standard needs these to be there, and lets them be empty.
EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "ReferringPhysicianName"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "Laterality"),
)
EMPTY_IN_MR = (
    *("PatientPosition", "PositionReferenceIndicator", "ScanOptions"),
    *("RepetitionTime", "EchoTime", "EchoTrainLength"),
)

Attributes = dict[str, object]


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write the folder `path`. Without geometry its images are secondary captures.

    Each echo or frame is a series, because readers take all planes of a series for one volume.
    """
    if not {"row", "column"} <= set(image.dims) or image.dtype.kind == "c":
        raise InputError(
            f"{image.name} is no real image, as DICOM needs: export it to .nii or .npy"
        )
    image, planes = geometry.as_stack(image, source, path.name)
    stored, slope = _as_integers(image)
    shared = _shared(image, _identity(source), planes is not None) | _window(stored)
    shared["RealWorldValueMappingSequence"] = [
        _value_mapping(stored, slope, image.attrs.get("units"))
    ]
    sizes = {str(dim): image.sizes[dim] for dim in image.dims[:-3]}
    earlier = _series_before(str(image.name), source)
    path.mkdir()
    for number, stack in enumerate(np.ndindex(*sizes.values())):
        series = shared | {
            "SeriesInstanceUID": _uid(uuid.uuid4()),
            "SeriesNumber": earlier + number + 1,
            "SeriesDescription": _description(str(image.name), sizes, stack),
            "AcquisitionNumber": number + 1,
        }
        if planes is not None:
            series |= _echo_and_time(sizes, stack)
            echo_time = image.isel(dict(zip(sizes, stack, strict=True))).coords.get(ECHO_TIME)
            if echo_time is not None and echo_time.size == 1 and echo_time.dtype.kind in "iuf":
                series["EchoTime"] = _decimals(echo_time.item())
        for plane, pixels in enumerate(stored[stack]):
            own: Attributes = {"InstanceNumber": plane + 1}
            if planes is not None:
                _, down, across = planes.orientations[stack][plane]
                own["ImagePositionPatient"] = list(map(_decimals, planes.corners[stack][plane]))
                own["ImageOrientationPatient"] = list(map(_decimals, (*across, *down)))
            _save(path / f"{number * stored.shape[-3] + plane + 1:06}.dcm", series | own, pixels)


def _as_integers(image: xr.DataArray) -> tuple[NDArray, float]:
    """The pixels, and the value of one step.

    Zero stays zero and all series have one step, so ratios hold in a reader that ignores the step.
    """
    values = image.values.astype(float)
    is_finite = np.isfinite(values)
    if not is_finite.all():
        warn(
            f"{image.name} has NaN or infinity, which DICOM lacks, so NaN is written as 0 and "
            "infinity as the end of the range: export it to .nii or .npy to keep them"
        )
    peak = float(abs(values[is_finite]).max(initial=0))
    fits = image.dtype.kind in "iu" and peak <= LARGEST
    slope = 1.0 if fits else (peak / LARGEST or 1.0)
    steps = np.nan_to_num(np.round(values / slope).clip(-LARGEST, LARGEST))
    return steps.astype("<i2" if steps.min() < 0 else "<u2"), slope


def _window(stored: NDArray) -> Attributes:
    """Black is at 0, or for signed pixels as far below 0 as white is above it."""
    white = round(np.quantile(abs(stored[stored != 0]), WINDOWED)) if stored.any() else 1
    black = -white if stored.dtype.kind == "i" else 0
    return {"WindowCenter": (black + white + 1) / 2, "WindowWidth": white - black + 1}


def _value_mapping(stored: NDArray, slope: float, stated: object) -> "Dataset":
    code, meaning = UNITS.get(str(stated), ("[arb'U]", "arbitrary unit"))
    units: Attributes = {
        "CodeValue": code,
        "CodingSchemeDesignator": "UCUM",
        "CodeMeaning": meaning,
    }
    mapping = _dataset(
        {
            "LUTLabel": "VALUE",
            "LUTExplanation": "the values of the mmvdist result",
            "MeasurementUnitsCodeSequence": [_dataset(units)],
            "RealWorldValueIntercept": 0.0,
            "RealWorldValueSlope": slope,
        }
    )
    kind, first = ("SS", -LARGEST) if stored.dtype.kind == "i" else ("US", 0)
    mapping.add_new("RealWorldValueFirstValueMapped", kind, first)
    mapping.add_new("RealWorldValueLastValueMapped", kind, LARGEST)
    return mapping


def _identity(source: xr.Dataset) -> uuid.UUID:
    """What all exports of one store share. It is a hash, so it gives nothing of the scan away.

    The record of a run has the settings and the hash of the data. A store without one is read.
    """
    known_by = [source.attrs.get(name) for name in (RECORD, "mmvdist_version", "voxel_size_mm")]
    hashed = hashlib.sha256(repr(known_by).encode())
    names = {geometry.POSITION, geometry.ORIENTATION} & set(source.coords)
    if RECORD not in source.attrs:
        names |= {str(name) for name, array in source.items() if array.dtype.kind in "biufc"}
    for name in sorted(names):
        variable = source.variables[name]
        for at in np.ndindex(variable.shape[:-3]):
            hashed.update(variable[at].values.tobytes())
    return uuid.uuid5(uuid.NAMESPACE_OID, hashed.hexdigest())


def _shared(image: xr.DataArray, identity: uuid.UUID, has_geometry: bool) -> Attributes:
    """The attributes that all files share."""
    from pydicom import uid

    grain = image.attrs.get("added_grain", "")
    found: Attributes = dict.fromkeys(EMPTY, "")
    found |= {
        "StudyInstanceUID": _uid(uuid.uuid5(identity, "study")),
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
        "ImageComments": PURPOSE if has_geometry else f"{PURPOSE}; orientation unknown",
        "DerivationDescription": f"reconstructed from raw data {grain}".strip(),
        "Manufacturer": "mmvdist",
        "SoftwareVersions": __version__,
        "BurnedInAnnotation": "NO",
    }
    sizes = image.attrs.get("voxel_size_mm")
    if sizes is not None:
        found["PixelSpacing"] = list(map(_decimals, sizes[-2:]))
    if not has_geometry:
        found |= {"ConversionType": "WSD", "PatientOrientation": ""}
        return found | {"SOPClassUID": uid.SecondaryCaptureImageStorage}
    is_volume = "depth" in image.dims
    thickness = (
        image.attrs["voxel_size_mm"][0] if is_volume else image.attrs.get("slice_thickness_mm")
    )
    found |= dict.fromkeys(EMPTY_IN_MR, "")
    if FIELD_STRENGTH in image.attrs:
        found["MagneticFieldStrength"] = _decimals(image.attrs[FIELD_STRENGTH])
    return found | {
        "SOPClassUID": uid.MRImageStorage,
        "FrameOfReferenceUID": _uid(uuid.uuid5(identity, "frame of reference")),
        "ScanningSequence": "RM",  # research mode
        "SequenceVariant": "NONE",
        "MRAcquisitionType": "3D" if is_volume else "2D",
        "SliceThickness": _decimals(thickness) if thickness else "",
    }


def _series_before(name: str, source: xr.Dataset) -> int:
    """How many series the variables with earlier names make, so that a study's numbers differ."""
    count = 0
    for other, array in source.items():
        if str(other) < name and {"row", "column"} <= set(array.dims) and array.dtype.kind != "c":
            stack = ("depth" if "depth" in array.dims else "slice", "row", "column")
            count += math.prod(size for dim, size in array.sizes.items() if dim not in stack)
    return count


def _description(name: str, sizes: dict[str, int], stack: tuple[int, ...]) -> str:
    """Such as "mmvdist image, echo 2 of 6, research only", in the characters that DICOM allows."""

    def described(*places: str) -> str:
        text = ", ".join([f"mmvdist {name[:16]}", *places, "research only"])
        return re.sub(r"[^ -~]|\\", "_", text)

    places = zip(sizes.items(), stack, strict=True)
    text = described(*(f"{dim} {at + 1} of {size}" for (dim, size), at in places))
    if len(text) > LONGEST_DESCRIPTION:
        return described("part " + ".".join(str(at + 1) for at in stack))[:LONGEST_DESCRIPTION]
    return text


def _echo_and_time(sizes: dict[str, int], stack: tuple[int, ...]) -> Attributes:
    """A series' place among the echoes and in time, as far as the dimensions' names say."""

    def place(names: tuple[str, ...]) -> tuple[int, int]:
        index, count = 0, 1
        for (dim, size), at in zip(sizes.items(), stack, strict=True):
            if dim.lower() in names:
                index, count = index * size + at, count * size
        return index + 1, count

    (echo, echoes), (time, times) = place(ECHO_DIMS), place(TIME_DIMS)
    found: Attributes = {"EchoNumbers": echo} if echoes > 1 else {}
    if times > 1:
        found |= {"TemporalPositionIdentifier": time, "NumberOfTemporalPositions": times}
    return found


def _uid(value: uuid.UUID) -> str:
    """Any UUID may stand under the root 2.25, which needs no registration."""
    return f"2.25.{value.int}"


def _decimals(value: float) -> str:
    """A number in the 16 characters that DICOM allows."""
    return f"{value:.8g}"


def _dataset(attributes: Attributes) -> "Dataset":
    import pydicom

    dataset = pydicom.Dataset()
    for name, value in attributes.items():
        setattr(dataset, name, value)
    return dataset


def _save(path: Path, attributes: Attributes, pixels: NDArray) -> None:
    dataset = _dataset(attributes | {"SOPInstanceUID": _uid(uuid.uuid4())})
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.save_as(path, enforce_file_format=True)

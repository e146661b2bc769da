"""A DICOM series, one file for each plane. It is marked as derived, and has no patient field."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist import __version__
from mmvdist.errors import InputError
from mmvdist.io import geometry

SUFFIXES = (".dcm",)

LARGEST = 32767  # of a stored value, which then suits viewers that take it as signed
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


def write(image: xr.DataArray, path: Path, source: xr.Dataset) -> None:
    """Write the folder `path`. Without geometry its images are secondary captures."""
    if not {"row", "column"} <= set(image.dims) or image.dtype.kind == "c":
        raise InputError(
            f"{image.name} is no real image, as DICOM needs: export it to .nii or .npy"
        )
    image, planes = geometry.as_stack(image, source, path.name)
    values = np.nan_to_num(image.values.astype(float), posinf=0, neginf=0)
    lowest = float(_decimals(min(values.min(), 0)))
    slope = float(_decimals((values.max() - lowest) / LARGEST or 1))
    stored = np.round((values - lowest) / slope).clip(0, LARGEST).astype("<u2")
    series = _series(image, planes is not None)
    series |= {"RescaleIntercept": lowest, "RescaleSlope": slope}
    path.mkdir()
    for number, at in enumerate(np.ndindex(stored.shape[:-2])):
        own = {"InstanceNumber": number + 1, "AcquisitionNumber": number // stored.shape[-3] + 1}
        if planes is not None:
            _, down, across = planes.orientations[at]
            own["ImagePositionPatient"] = list(map(_decimals, planes.corners[at]))
            own["ImageOrientationPatient"] = list(map(_decimals, (*across, *down)))
        _save(path / f"{number + 1:06}.dcm", series | own, stored[at])


def _series(image: xr.DataArray, has_geometry: bool) -> dict[str, object]:
    """The attributes that all files share."""
    from pydicom import uid

    grain = image.attrs.get("added_grain", "")
    found: dict[str, object] = dict.fromkeys(EMPTY, "")
    found |= {name: uid.generate_uid(None) for name in ("StudyInstanceUID", "SeriesInstanceUID")}
    found |= {
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
        "SeriesNumber": 1,
        "SeriesDescription": f"mmvdist {str(image.name)[:16]}, {PURPOSE}",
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
        found |= {"ConversionType": "WSD", "PatientOrientation": "", "RescaleType": "US"}
        return found | {"SOPClassUID": uid.SecondaryCaptureImageStorage}
    is_volume = "depth" in image.dims
    thickness = (
        image.attrs["voxel_size_mm"][0] if is_volume else image.attrs.get("slice_thickness_mm")
    )
    found |= dict.fromkeys(EMPTY_IN_MR, "")
    return found | {
        "SOPClassUID": uid.MRImageStorage,
        "FrameOfReferenceUID": uid.generate_uid(None),
        "ScanningSequence": "RM",  # research mode
        "SequenceVariant": "NONE",
        "MRAcquisitionType": "3D" if is_volume else "2D",
        "SliceThickness": _decimals(thickness) if thickness else "",
    }


def _decimals(value: float) -> str:
    """A number in the 16 characters that DICOM allows."""
    return f"{value:.8g}"


def _save(path: Path, attributes: dict[str, object], pixels: NDArray) -> None:
    import pydicom

    dataset = pydicom.Dataset()
    for name, value in attributes.items():
        setattr(dataset, name, value)
    dataset.SOPInstanceUID = pydicom.uid.generate_uid(None)
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.save_as(path, enforce_file_format=True)

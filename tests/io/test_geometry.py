"""From a header's positions to NIfTI and DICOM, checked by the truth and by other programs."""

import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.io import samples
from tests.mri.phantoms import SHAPE, full_scan, to_kspace

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.errors.ReliabilityWarning")
CENTRE, GAP = np.array([12.0, -30.0, 45.0]), 5.0
STACKS = {  # the directions of the readout, the phase and the slice
    "axial": np.eye(3),
    "sagittal": np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]]),
    "coronal": np.array([[0.0, 0, 1], [1, 0, 0], [0, -1, 0]]),
    "oblique": Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix(),
}
ALONG = np.array([11.0, -15.0, GAP])  # where the bright spot lies along those, from the centre


def write_stack(path, directions, offsets):
    """Voxels of 2 mm, in a readout that is oversampled."""
    (read, phase, normal), readouts = directions, []
    y, x = 2.0 * (np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) // 2)
    for number, offset in enumerate(offsets):
        spot = np.exp(-((x - ALONG[0]) ** 2 + (y - ALONG[1]) ** 2 + (offset - ALONG[2]) ** 2) / 18)
        kspace = full_scan(noise=0.01) / 20 + to_kspace(spot)
        fields = {"read_dir": read, "phase_dir": phase, "slice_dir": normal}
        readouts += samples.lines(kspace, slice=number, position=CENTRE + offset * normal, **fields)
    samples.write_ismrmrd(
        path, samples.header(samples.encoding((48, 40, 1), (31, 40, 1))), readouts
    )


def brightest(path):
    """The middle of the bright spot in DICOM's patient frame, and the brightest value."""
    volume = nibabel.load(path)
    values = volume.get_fdata()
    bright = values > 0.5 * values.max()
    place = np.average(np.argwhere(bright), 0, values[bright])
    return nibabel.affines.apply_affine(volume.affine, place) * [-1, -1, 1], values.max()


def exported(folder, directions, offsets, *outputs):
    write_stack(folder / "scan.h5", directions, offsets)
    assert main(["convert", str(folder / "scan.h5"), str(folder / "scan.zarr")]) == 0
    assert main(["reconstruct", str(folder / "scan.zarr"), str(folder / "out.zarr")]) == 0
    for output in outputs:
        assert main(["export", str(folder / "out.zarr"), str(folder / output)]) == 0


def assert_valid(file):
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy is not installed")
    report = subprocess.run(["dciodvfy", file], capture_output=True, text=True).stderr
    assert "Image" in report and "Error" not in report


@pytest.mark.parametrize(
    "offsets", [(-5, 5, 10, 0), (10, 5, 0, -5)], ids=["interleaved", "descending"]
)
@pytest.mark.parametrize("name", STACKS)
def test_a_spot_lands_where_it_is_in_the_patient(name, offsets, tmp_path):
    exported(tmp_path, STACKS[name], offsets, "out.nii", "out.dcm")
    found, value = brightest(tmp_path / "out.nii")
    np.testing.assert_allclose(found, CENTRE + ALONG @ STACKS[name], atol=0.3)
    samples.tool("dcm2niix", "-f", "theirs", "-o", ".", "out.dcm", cwd=tmp_path)
    theirs, their_value = brightest(tmp_path / "theirs.nii")
    np.testing.assert_allclose(theirs, found, atol=0.01)
    (mapping,) = pydicom.dcmread(tmp_path / "out.dcm/000001.dcm").RealWorldValueMappingSequence
    assert their_value * mapping.RealWorldValueSlope == pytest.approx(value, 1e-3)
    assert_valid(tmp_path / "out.dcm" / "000002.dcm")


def test_a_series_is_derived_has_no_patient_and_is_not_replaced_unasked(tmp_path):
    exported(tmp_path, STACKS["axial"], (0, 5), "out.dcm")
    first = tmp_path / "out.dcm" / "000001.dcm"
    file = pydicom.dcmread(first)
    assert file.ImageType[0] == "DERIVED" and "research" in file.SeriesDescription
    assert not file.PatientName and samples.PATIENT.encode() not in first.read_bytes()
    call = ["export", str(tmp_path / "out.zarr"), str(tmp_path / "out.dcm")]
    assert (main(call), main([*call, "--overwrite"])) == (2, 0)
    (tmp_path / "out.dcm" / "notes.txt").write_text("mine")
    assert main([*call, "--overwrite"]) == 2


@pytest.mark.filterwarnings("always:the slices are no even stack")
def test_slices_that_are_no_even_stack_get_no_affine(tmp_path, capsys):
    exported(tmp_path, STACKS["axial"], (0, 5, 17), "out.nii")
    assert "export them to .dcm" in capsys.readouterr().err
    assert nibabel.load(tmp_path / "out.nii").header["sform_code"] == 0


def test_a_volume_is_placed_by_its_middle(tmp_path):
    volume, (read, phase, normal) = np.zeros((1, 8, 10, 12)), STACKS["oblique"]
    volume[0, 6, 2, 9] = 1
    kspace = to_kspace(volume, (1, 2, 3)) + 1e-3 * samples.kspace(1, (8, 10, 12))
    fields = {"read_dir": read, "phase_dir": phase, "slice_dir": normal, "position": CENTRE}
    readouts = [x for z in range(8) for x in samples.lines(kspace[:, z], partition=z, **fields)]
    samples.write_ismrmrd(
        tmp_path / "scan.h5", samples.header(samples.encoding((12, 10, 8))), readouts
    )
    mmv.mri.reconstruct(mmv.open_scan(tmp_path / "scan.h5"), store=tmp_path / "out.zarr")
    assert main(["export", str(tmp_path / "out.zarr"), str(tmp_path / "out.nii")]) == 0
    expected = CENTRE + 2 * np.array([9 - 6, 2 - 5, 6 - 4]) @ STACKS["oblique"]
    np.testing.assert_allclose(brightest(tmp_path / "out.nii")[0], expected, atol=0.01)


@pytest.mark.filterwarnings("always:the scan has no geometry")
def test_without_geometry_both_outputs_say_so(tmp_path, capsys):
    mmv.mri.reconstruct(full_scan(), store=tmp_path / "out.zarr")
    for output in ("out.nii", "out.dcm"):
        assert main(["export", str(tmp_path / "out.zarr"), str(tmp_path / output)]) == 0
        assert "has no geometry" in capsys.readouterr().err
    assert nibabel.load(tmp_path / "out.nii").header["descrip"] == b"orientation unknown"
    assert "ImagePositionPatient" not in pydicom.dcmread(tmp_path / "out.dcm" / "000001.dcm")
    assert_valid(tmp_path / "out.dcm" / "000001.dcm")


@pytest.mark.parametrize(
    ("name", "axis"),
    [("phantom_2ch_twix.dat", 1), ("phantom_20ch_ismrmrd.h5", 2), ("phantom_14ch_ismrmrd.h5", 1)],
)
def test_the_air_in_real_siemens_phantoms_is_at_the_front(shared, name, axis):
    """Each lay head first and supine, and shows air at the end of this axis of its image."""
    orientation = mmv.open_scan(shared / "data" / name)["orientation"].values
    np.testing.assert_allclose(orientation[axis], [0, -1, 0], atol=0.05)

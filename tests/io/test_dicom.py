"""DICOM as viewers and converters take it. Its geometry is in test_geometry.py."""

import nibabel
import numpy as np
import pydicom
import pytest
import xarray as xr
from pydicom.pixels import apply_modality_lut, apply_windowing

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.io import geometry, store
from tests.io import samples
from tests.io.test_geometry import assert_valid
from tests.mri.phantoms import full_scan

pytestmark = pytest.mark.filterwarnings("ignore:the scan has no geometry")
IMAGE = 1e-5 * np.random.default_rng(0).random((4, 16, 20))  # of the size that Siemens stores


def result(path, image=IMAGE, leading=(), placed=True):
    dims = (*leading, "slice", "row", "column")
    positions, orientations = np.outer(range(4), [0, 0, 5]), np.tile(np.eye(3)[::-1], (4, 1, 1))
    coords = geometry.coordinates(["slice"], positions, orientations) if placed else {}
    variables = {"image": (dims, image), "image_std": (dims, image / 8)}
    with store.creating(path) as draft:
        store.seal(draft, "result", xr.Dataset(variables, coords, {"voxel_size_mm": [2, 2]}))
    return path


def exported(path, variable="image"):
    folder = path.with_name(f"{path.name}_{variable}.dcm")
    assert main(["export", str(path), str(folder), "--variable", variable, "--overwrite"]) == 0
    return [pydicom.dcmread(file) for file in sorted(folder.iterdir())]


def values(file):
    (mapping,) = file.RealWorldValueMappingSequence
    assert mapping.RealWorldValueFirstValueMapped <= file.pixel_array.min()
    assert mapping.RealWorldValueLastValueMapped >= file.pixel_array.max()
    return file.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept


def greys(file):
    """What a viewer shows, from 0 for black to 1 for white."""
    shown = apply_windowing(apply_modality_lut(file.pixel_array, file), file)
    return (shown + 2**15 * file.PixelRepresentation) / (2**16 - 1)


@pytest.mark.parametrize("placed", [True, False], ids=["MR", "secondary capture"])
@pytest.mark.parametrize("image", [IMAGE, 2 * IMAGE - 1e-5], ids=["positive", "signed"])
def test_small_values_fill_the_window_and_can_be_read_back(image, placed, tmp_path):
    files = exported(result(tmp_path / "a", image, placed=placed))
    np.testing.assert_allclose([values(file) for file in files], image, atol=0.51e-5 / 32767)
    np.testing.assert_allclose([greys(file) for file in files], IMAGE / 1e-5, atol=3e-3)
    assert "RescaleSlope" not in files[0]
    assert_valid(files[0].filename)


def test_a_spike_does_not_dim_the_picture_and_a_blank_one_is_black(tmp_path):
    spiked = IMAGE.copy()
    spiked[0, 0, 0] = 1e-3
    shown = greys(exported(result(tmp_path / "a", spiked))[1])
    np.testing.assert_allclose(shown, IMAGE[1] / 1e-5, atol=5e-3)
    assert not greys(exported(result(tmp_path / "b", 0 * IMAGE))[0]).any()


def test_whole_numbers_stay_as_they_are(tmp_path):
    counts = (IMAGE * 1e6).astype(int)
    np.testing.assert_array_equal(
        exported(result(tmp_path / "a", counts))[0].pixel_array, counts[0]
    )


@pytest.mark.filterwarnings("always:image has NaN or infinity")
def test_what_dicom_cannot_hold_is_named(tmp_path, capsys):
    image = IMAGE - 1e-6
    image[0, 0, :2] = np.nan, np.inf
    found = values(exported(result(tmp_path / "a", image))[0])
    np.testing.assert_allclose(found[0, :3], [0, image[1:].max(), image[0, 0, 2]], atol=2e-8)
    assert "NaN is written as 0" in capsys.readouterr().err
    assert main(["export", str(result(tmp_path / "b", 1j * IMAGE)), str(tmp_path / "b.dcm")]) == 2
    assert "export it to .nii" in capsys.readouterr().err


def test_each_echo_and_frame_is_a_series(tmp_path):
    image = IMAGE * np.arange(1, 7).reshape(2, 3, 1, 1, 1)
    files = exported(result(tmp_path / "a", image, ("contrast", "frame")))
    for name in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription"):
        each = [file[name].value for file in files]
        assert len(set(each)) == 6 and each == [value for value in each[::4] for _ in range(4)]
    for file in files:
        at = file.EchoNumbers - 1, file.TemporalPositionIdentifier - 1, file.InstanceNumber - 1
        np.testing.assert_allclose(values(file), image[at], atol=1e-9)
    assert "contrast 2 of 2, frame 3 of 3" in files[-1].SeriesDescription
    assert_valid(files[-1].filename)
    samples.tool("dcm2niix", "-f", "%s", "-o", ".", "a_image.dcm", cwd=tmp_path)
    volumes = [nibabel.load(path).get_fdata() for path in sorted(tmp_path.glob("*.nii"))]
    assert [volume.shape for volume in volumes] == [(20, 16, 4)] * 6
    np.testing.assert_allclose([v.sum() / volumes[0].sum() for v in volumes], range(1, 7), 1e-4)


@pytest.mark.parametrize("dim", ["θ\\φ", "long " * 20])
def test_any_name_of_a_dimension_gives_valid_descriptions(dim, tmp_path):
    files = exported(result(tmp_path / "a", np.stack([IMAGE, IMAGE]), (dim,)))
    assert files[0].SeriesDescription != files[-1].SeriesDescription
    assert_valid(files[0].filename)


def test_exports_of_one_result_are_linked_and_no_others(tmp_path):
    path, other = result(tmp_path / "a"), result(tmp_path / "b", IMAGE[::-1])
    files = [exported(path)[0], exported(path, "image_std")[0], exported(path)[0]]
    stranger = exported(other)[0]
    for name in ("StudyInstanceUID", "FrameOfReferenceUID"):
        assert len({file[name].value for file in files}) == 1
        assert stranger[name].value != files[0][name].value
    for name in ("SeriesInstanceUID", "SOPInstanceUID"):
        assert len({file[name].value for file in files}) == 3
    assert [file.SeriesNumber for file in files] == [1, 2, 1]


@pytest.mark.filterwarnings("ignore::mmvdist.errors.ReliabilityWarning")
def test_a_study_follows_the_data_and_the_settings_and_not_the_stores_name(tmp_path):
    for name, gain, correct in (("a", 1, "auto"), ("b", 2, "auto"), ("c", 1, "none")):
        mmv.mri.reconstruct(gain * full_scan(), correct=correct, store=tmp_path / name)
    studies = [exported(tmp_path / name)[0].StudyInstanceUID for name in "abc"]
    assert len(set(studies)) == 3
    moved = (tmp_path / "a").rename(tmp_path / "moved")
    assert exported(moved, "zero_filled")[0].StudyInstanceUID == studies[0]

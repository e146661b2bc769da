import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import xarray as xr

from mmvdist.cli.main import main
from mmvdist.io import store
from mmvdist.io.opening import open_scan
from tests.io import samples

IMAGE = np.random.default_rng(0).random((3, 5, 7), np.float32)


def result(folder, dims=("slice", "row", "column"), image=IMAGE, coords=None, **attrs):
    data = xr.Dataset({"image": (dims, image), "image_std": (dims, image / 8)}, coords, attrs)
    with store.creating(folder / "result.zarr") as draft:
        store.seal(draft, "result", data)


def export(folder, name, *flags):
    return main(["export", str(folder / "result.zarr"), str(folder / name), *flags])


def test_numpy_matlab_and_fastmri(tmp_path):
    result(tmp_path)
    assert [export(tmp_path, name) for name in ("a.npy", "a.mat", "a.h5")] == [0, 0, 0]
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), IMAGE)
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "a.mat")["image"], IMAGE.transpose(1, 2, 0)
    )
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["reconstruction"], IMAGE)
    assert export(tmp_path, "std.npy", "--variable", "image_std") == 0
    np.testing.assert_array_equal(np.load(tmp_path / "std.npy"), IMAGE / 8)


@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_nibabel_reads_a_volume_with_its_voxel_sizes(tmp_path):
    result(tmp_path, ("depth", "row", "column"), voxel_size_mm=[4.0, 2.0, 0.5])
    assert export(tmp_path, "a.nii.gz") == 0
    volume = nibabel.load(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(volume.get_fdata(), IMAGE.T)
    assert volume.header.get_zooms() == (0.5, 2, 4) and volume.header.get_xyzt_units()[0] == "mm"
    assert volume.header["sform_code"] == volume.header["qform_code"] == 0


@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_nifti_stacks_interleaved_slices_in_space(tmp_path):
    result(tmp_path, coords={"slice_position_mm": ("slice", [0, 10, 5.0])}, voxel_size_mm=[2, 1])
    assert export(tmp_path, "a.nii") == 0
    volume = nibabel.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(volume.get_fdata(), IMAGE[[0, 2, 1]].T)
    assert volume.header.get_zooms() == (1, 2, 5)


def test_bart_reads_our_pair(tmp_path):
    result(tmp_path)
    assert export(tmp_path, "a.cfl") == 0
    samples.tool("bart", "slice", 13, 2, "a", "b", cwd=tmp_path)
    samples.tool("bart", "slice", 0, 3, "b", "c", cwd=tmp_path)
    shown = samples.tool("bart", "show", "c", cwd=tmp_path).replace("i", "j").split()
    np.testing.assert_allclose([complex(word) for word in shown], IMAGE[2, 3], rtol=1e-5)


def test_a_scan_goes_to_bart_and_back(tmp_path):
    np.save(tmp_path / "scan.npy", samples.slices(2))
    assert main(["convert", str(tmp_path / "scan.npy"), str(tmp_path / "result.zarr")]) == 0
    assert export(tmp_path, "a.cfl") == 0
    np.testing.assert_array_equal(open_scan(tmp_path / "a")["kspace"], samples.slices(2))


@pytest.mark.filterwarnings("always:.* has NaN where its run failed")
def test_failed_slices_are_named_and_a_lost_one_is_refused(tmp_path, capsys):
    for folder, failed, status in ((tmp_path / "a", ["slice 1"], 0), (tmp_path / "b", [], 2)):
        result(folder, failed=failed)
        (folder / "result.zarr/image/c.0.0.0").unlink()
        assert export(folder, "a.npy") == status
    assert np.isnan(np.load(tmp_path / "a" / "a.npy")).all()
    notices = capsys.readouterr().err
    assert "run failed: slice 1" in notices and "missing chunk" in notices


def test_nothing_is_replaced_unasked(tmp_path, capsys):
    result(tmp_path)
    (tmp_path / "a.hdr").write_text("mine")
    assert export(tmp_path, "a.cfl") == 2
    assert "a.hdr exists" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.hdr", "result.zarr"]
    assert (tmp_path / "a.hdr").read_text() == "mine"
    assert export(tmp_path, "a.cfl", "--overwrite") == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.png"], ".nii.gz"),
        (["a.h5"], "slices only"),
        (["result.zarr/a.npy"], "alter the input"),
        (["a.npy", "--variable", "theta"], "from image, image_std"),
    ],
)
def test_refusals(tmp_path, capsys, words, message):
    result(tmp_path, ("contrast", "slice", "row", "column"), np.stack([IMAGE, IMAGE]))
    assert export(tmp_path, *words) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["result.zarr"]

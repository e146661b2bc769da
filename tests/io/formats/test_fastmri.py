import h5py
import numpy as np
import pytest

from mmvdist.errors import InputError
from mmvdist.io.opening import open_scan
from tests.io import samples

STACK = samples.slices(2, 3, (32, 22))
HEADER = samples.header(samples.encoding((32, 22, 1), (16, 18, 1)))


def saved(tmp_path, **datasets):
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file.update(datasets)
    return tmp_path / "file.h5"


def test_the_crop_is_the_headers_and_padding_is_not_measured(tmp_path):
    mask, padding = np.arange(22) % 3 != 0, abs(np.arange(22) - 11) > 8
    kspace = STACK * (mask & ~padding)
    rss = np.ones((2, 16, 18))
    scan = open_scan(saved(tmp_path, kspace=kspace, mask=mask, ismrmrd_header=HEADER, rss=rss))
    np.testing.assert_array_equal(scan["kspace"], kspace)
    np.testing.assert_array_equal(scan["mask"], mask & ~padding)
    assert scan["mask"].dims == ("kx",) and scan.attrs["readout"] == "ky"
    assert scan.attrs["recon_shape"] == [16, 18] and scan.attrs["voxel_size_mm"] == [2, 2]


def test_three_axes_are_slices_of_one_coil(tmp_path):
    path = saved(tmp_path, kspace=STACK[:, 0], ismrmrd_header=HEADER)
    np.testing.assert_array_equal(open_scan(path)["kspace"], STACK[:, :1])
    np.testing.assert_array_equal(open_scan(path, dims="coil,ky,kx")["kspace"], STACK[:, 0])


def test_other_hdf5_files_are_plain_arrays(tmp_path):
    scan = open_scan(saved(tmp_path, **{"exam/raw": STACK[0].transpose(1, 2, 0), "te": 3.0}))
    np.testing.assert_array_equal(scan["kspace"], STACK[0])


@pytest.mark.parametrize(
    ("shape", "message"),
    [((9, 4, 640, 368), "promises"), ((9, 4, 99999, 99999), "past the limit")],
)
@pytest.mark.parametrize("chunks", [None, (1, 1, 64, 64)])
def test_data_that_was_never_written_is_not_read_as_zeros(tmp_path, shape, message, chunks):
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file.create_dataset("kspace", shape, np.complex64, chunks=chunks)
    with pytest.raises(InputError, match=f"file.h5.*{message}"):
        open_scan(tmp_path / "file.h5")


def test_data_in_other_files_is_not_fetched(tmp_path):
    STACK.tofile(tmp_path / "elsewhere")
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file.create_dataset("kspace", STACK.shape, STACK.dtype, external=tmp_path / "elsewhere")
    with pytest.raises(InputError, match="in other files"):
        open_scan(tmp_path / "file.h5")


def test_a_file_that_the_caller_has_open(tmp_path):
    with h5py.File(saved(tmp_path, kspace=STACK)) as file:
        np.testing.assert_array_equal(open_scan(file.filename)["kspace"], STACK)

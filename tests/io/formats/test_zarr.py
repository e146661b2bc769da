import numpy as np
import pytest
import xarray as xr
import zarr

from mmvdist.cli.main import main
from mmvdist.errors import InputError
from mmvdist.io.opening import open_scan
from tests.io import samples

STACK = samples.slices(2)


@pytest.fixture
def store(tmp_path):
    np.save(tmp_path / "scan.npy", STACK)
    assert main(["convert", str(tmp_path / "scan.npy"), str(tmp_path / "scan.zarr")]) == 0
    return tmp_path / "scan.zarr"


@pytest.mark.parametrize("chunk", ["kspace/c.1.0.0.0", "mask/c.1.0.0"])
@pytest.mark.parametrize("harm", ["missing", "flipped", "cut"])
def test_a_lost_chunk_stops_only_its_own_slice(store, chunk, harm):
    content = bytearray((store / chunk).read_bytes())
    content[9] ^= 1
    (store / chunk).unlink()
    if harm != "missing":
        (store / chunk).write_bytes(content if harm == "flipped" else content[:3])
    scan = open_scan(store)
    np.testing.assert_array_equal(scan.isel(slice=0).load()["kspace"], STACK[0])
    with pytest.raises(InputError, match=r"scan.zarr has a (missing|damaged) chunk"):
        scan.isel(slice=1).load()


@pytest.mark.parametrize(("version", "chunk"), [(2, "0.1.0.0"), (3, "c/0/1/0/0")])
def test_a_missing_chunk_of_a_foreign_store_is_not_zeros(tmp_path, version, chunk):
    data = xr.Dataset({"kspace": (("slice", "coil", "ky", "kx"), STACK)})
    encoding = {"kspace": {"chunks": (1, 1, 21, 30)}}
    data.to_zarr(tmp_path / "a", zarr_format=version, encoding=encoding, consolidated=False)
    np.testing.assert_array_equal(open_scan(tmp_path / "a")["kspace"], STACK)
    (tmp_path / "a" / "kspace" / chunk).unlink()
    with pytest.raises(InputError, match="missing chunk"):
        open_scan(tmp_path / "a").load()


def test_a_url(store):
    url = f"memory://{store.parent.name}/scan.zarr"
    assert main(["convert", str(store), url]) == 0
    scan = open_scan(url)
    np.testing.assert_array_equal(scan["kspace"], STACK)
    assert scan.attrs["source"] == "scan.zarr"


def test_stores_without_labels_are_plain_arrays(tmp_path):
    zarr.save_array(tmp_path / "array", STACK)
    zarr.save_group(tmp_path / "group", raw=STACK)
    for name in ("array", "group"):
        np.testing.assert_array_equal(open_scan(tmp_path / name)["kspace"], STACK)


def test_a_newer_format_and_a_plain_folder_are_refused(store):
    zarr.open_group(store).attrs["mmvdist_format"] = 99
    with pytest.raises(InputError, match="format 99"):
        open_scan(store)
    with pytest.raises(InputError, match="is a folder"):
        open_scan(store.parent)

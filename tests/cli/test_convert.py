import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from mmvdist.cli.main import main
from mmvdist.io.opening import open_scan
from mmvdist.mri.data import survey
from tests.io import samples


def convert(folder, stack, *flags):
    np.save(folder / "scan.npy", stack)
    return main(["convert", str(folder / "scan.npy"), str(folder / "scan.zarr"), *flags])


def test_the_mask_and_the_readout_come_from_the_zeros(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "BUDGET", 1)  # a coil at a time, as for a large volume
    mask = np.stack([np.arange(30) % 2 == 1, np.arange(30) % 3 == 0])[:, None, None]
    stack = samples.slices(2) * mask
    assert convert(tmp_path, stack) == 0
    store = xr.open_zarr(tmp_path / "scan.zarr", consolidated=False, chunks=None)
    np.testing.assert_array_equal(store["kspace"], stack)
    np.testing.assert_array_equal(store["mask"], np.broadcast_to(mask[:, 0], (2, 21, 30)))
    assert store.attrs["readout"] == "ky" and store.attrs["mmvdist_format"] == 1


def test_all_of_a_raw_file_survives(tmp_path):
    k = samples.kspace(3, (16, 20))
    readouts = [{"data": k[:, 0], "flags": [19]}, *samples.lines(k, range(6, 10), flags=[20])]
    for n in (0, 1):
        readouts += samples.lines(k, range(n, 16, 2), slice=n, position=(0, 0, 4 * n))
    xml = samples.header(samples.encoding((20, 16, 1), (10, 16, 1)))
    samples.write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
    assert main(["convert", str(tmp_path / "scan.h5"), str(tmp_path / "scan.zarr")]) == 0
    before, after = open_scan(tmp_path / "scan.h5"), open_scan(tmp_path / "scan.zarr")
    assert set(after) == {"kspace", "mask", "calibration", "noise_covariance"}
    xr.testing.assert_identical(
        before, after.assign_attrs(source="scan.h5", source_format="ISMRMRD")
    )


def test_an_output_is_replaced_only_when_asked(tmp_path, capsys):
    assert convert(tmp_path, samples.slices(1)) == 0
    assert convert(tmp_path, samples.slices(2)) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert convert(tmp_path, 0 * samples.slices(2), "--overwrite") == 2
    assert open_scan(tmp_path / "scan.zarr").sizes["slice"] == 1
    assert convert(tmp_path, samples.slices(2), "--overwrite") == 0
    assert open_scan(tmp_path / "scan.zarr").sizes["slice"] == 2


@pytest.mark.parametrize(("value", "cause"), [(0, "all zeros"), (np.nan, "NaN"), (np.inf, "NaN")])
def test_a_useless_scan_leaves_no_store(tmp_path, capsys, value, cause):
    assert convert(tmp_path, np.full((2, 8, 8), value, complex)) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "scan.zarr").exists()


@pytest.mark.filterwarnings("always:.* holds NaN or infinity at slice 1", "always:.* has dead coil")
def test_a_bad_slice_and_a_dead_coil_are_named(tmp_path, capsys):
    stack = samples.slices(3)
    stack[:, 2], stack[1, 0, 4, 4] = 0, np.nan
    assert convert(tmp_path, stack) == 0
    notices = capsys.readouterr().err
    assert "NaN or infinity at slice 1:" in notices and "dead coil 2 " in notices


def test_converting_loads_no_jax(tmp_path):
    """It would double the command's memory."""
    np.save(tmp_path / "scan.npy", samples.kspace())
    run = [sys.executable, "-X", "importtime", "-m", "mmvdist", "convert", "scan.npy", "out.zarr"]
    done = subprocess.run(run, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "zarr" in imported
    assert "jax" not in imported

import re

import numpy as np
import xarray as xr

from mmvdist.cli.main import main
from mmvdist.io import store
from tests.io import samples


def info(capsys, path, *flags):
    assert main(["info", str(path), *flags]) == 0
    return dict(re.split(r"  +", line, maxsplit=1) for line in capsys.readouterr().out.splitlines())


def test_an_undersampled_scan(tmp_path, capsys):
    kspace = samples.kspace(3, (24, 30)) * np.array([1, 0, 1])[:, None, None]
    kspace[:, ~np.isin(range(24), [0, 5, 10, 11, 12, 13, 18, 23])] = 0
    np.save(tmp_path / "scan.npy", kspace)
    facts = info(capsys, tmp_path / "scan.npy")
    assert facts["format"] == "NumPy" and facts["k-space"].startswith("3 coil x 24 ky x 30 kx")
    assert facts["coils"] == "3, with dead coil 1 (counting from 0)"
    assert facts["sampling"] == "Cartesian, readout along kx"
    assert facts["acceleration"].startswith("3.00")
    assert facts["calibration region"] == "4 ky x 30 kx" and facts["noise scan"] == "none"


def test_a_raw_file_with_a_noise_scan(tmp_path, capsys):
    flags = "-m", 32, "-c", 4, "-a", 4, "-w", 8, "-C", "-o", "a.h5"
    samples.tool("ismrmrd_generate_cartesian_shepp_logan", *flags, cwd=tmp_path)
    facts = info(capsys, tmp_path / "a.h5")
    assert facts["image"] == "32 x 32, voxels of 9.38 x 9.38 mm"
    assert facts["calibration region"] == "8 ky x 64 kx" and facts["noise scan"].startswith("yes")


def test_a_radial_scan(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", data=np.ones((2, 8, 32), complex), k=samples.spokes(8, 32))
    facts = info(capsys, tmp_path / "a.npz", "--trajectory", "k")
    assert facts["sampling"] == "non-Cartesian, 2-D" and facts["acceleration"].startswith("4.00")


def test_a_result_with_a_failed_slice(tmp_path, capsys):
    variables = {
        "image": (("slice", "row"), np.ones((2, 4))),
        "converged": ("slice", [True, False]),
    }
    attrs = {"method": "IAS", "failed": ["slice 1"], "source": "a\x1b[2J.npy"}
    with store.creating(tmp_path / "out.zarr") as draft:
        store.seal(draft, "result", xr.Dataset(variables, attrs=attrs))
    facts = info(capsys, tmp_path / "out.zarr")
    assert (
        facts["format"].startswith("mmvdist result")
        and facts["image"] == "2 slice x 4 row, float64"
    )
    assert (facts["method"], facts["failed"], facts["converged"]) == ("IAS", "slice 1", "1 of 2")
    assert facts["source"] == r"a\x1b[2J.npy"


def test_a_terminal_that_knows_only_ascii(tmp_path, monkeypatch):
    with store.creating(tmp_path / "out.zarr") as draft:
        store.seal(draft, "result", xr.Dataset(attrs={"source": "genou é.npy"}))
    with (tmp_path / "log").open("w", encoding="ascii") as stream:
        monkeypatch.setattr("sys.stdout", stream)
        assert main(["info", str(tmp_path / "out.zarr")]) == 0
    assert r"genou \xe9.npy" in (tmp_path / "log").read_text()


def test_an_unfinished_store(tmp_path, capsys):
    (tmp_path / "out.zarr" / store.WORK).mkdir(parents=True)
    assert info(capsys, tmp_path / "out.zarr")["state"].startswith("unfinished")

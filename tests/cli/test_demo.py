import subprocess
import sys

import numpy as np
import xarray as xr
from matplotlib.image import imread

import mmvdist as mmv
from mmvdist.cli.main import main


def test_demo_improves_on_zero_filling_and_replaces_nothing(tmp_path, capsys):
    assert main(["demo", str(tmp_path), "--size", "64"]) == 0
    truth = mmv.mri.example_scan(64)["truth"]
    for name in ("joint", "result"):
        result = xr.open_zarr(tmp_path / f"{name}.zarr", consolidated=False)
        assert np.linalg.norm(result["image"] - truth) < np.linalg.norm(
            result["zero_filled"] - truth
        )
    assert imread(tmp_path / "demo.png").std() > 0.1
    assert main(["demo", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    run = [sys.executable, "-X", "importtime", "-m", "mmvdist", "--help"]
    done = subprocess.run(run, capture_output=True, text=True, check=True)
    assert "reconstruct" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "xarray"}


def test_the_accessor_is_there_whichever_is_imported_first():
    for modules in ("mmvdist, xarray", "xarray, mmvdist"):
        script = f"import {modules}; xarray.Dataset().mmv.reconstruct"
        assert subprocess.run([sys.executable, "-c", script]).returncode == 0

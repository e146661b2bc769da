"""Whole runs under `ImagePrior`, on both backends."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from tests.mri import phantoms
from tests.mri.phantoms import error
from tests.mri.test_series import SCAN


def radial():
    images = phantoms.sensitivities() * phantoms.head()
    kspace, points = phantoms.spokes(images, np.arange(24) * np.pi / 24)
    kspace += 0.01 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    arrays = {"kspace": (("coil", "shot", "sample"), kspace)}
    arrays["trajectory"] = (("shot", "sample", "axis"), points)
    return xr.Dataset(arrays, attrs={"recon_shape": list(images.shape[1:])})


SCANS = {
    "slice": (lambda: phantoms.full_scan(noise=0.01) * phantoms.lines(), None),
    "series": (lambda: SCAN, "echo"),
    "radial": (radial, None),
}


@pytest.mark.parametrize("name", SCANS)
def test_scans_and_their_error_bars_agree(name, monkeypatch):
    (scan, joint), results = SCANS[name], []
    for backend in ("numba", "jax"):
        monkeypatch.setenv("MMVDIST_BACKEND", backend)
        results.append(mmv.mri.reconstruct(scan(), joint=joint, std=True))
    first, second = results
    assert not np.array_equal(first["x"], second["x"])
    for variable in ("image", "x", "image_std"):
        assert error(first[variable], second[variable].values) < 1e-3, variable


def test_a_blurred_picture_agrees(monkeypatch):
    blur = mmv.operators.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, phantoms.SHAPE)
    y = blur @ abs(phantoms.head()) + np.random.default_rng(0).normal(0, 0.02, phantoms.SHAPE)
    results = []
    for backend in ("numba", "jax"):
        monkeypatch.setenv("MMVDIST_BACKEND", backend)
        results.append(mmv.solve(mmv.Problem(y, blur), mmv.ImagePrior())["x"].values)
    assert 0 < error(*results) < 1e-6


def test_an_unknown_backend_is_refused_with_the_choices(monkeypatch):
    monkeypatch.setenv("MMVDIST_BACKEND", "cuda")
    with pytest.raises(mmv.InputError, match="MMVDIST_BACKEND is one of 'numba', 'jax'"):
        mmv.mri.reconstruct(SCAN[0])


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    monkeypatch.setenv("MMVDIST_BACKEND", "numba")  # a GPU adds up in no fixed order
    results = []
    for cores in (1, 3):
        monkeypatch.setattr("mmvdist.engine.resources.cores", lambda cores=cores: cores)
        results.append(
            [mmv.mri.reconstruct(SCAN[0])["x"], mmv.mri.reconstruct(SCAN, joint="echo")["x"]]
        )
    for one, other in zip(*results, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_scan_on_a_cpu_needs_no_jax(tmp_path):
    spokes, no_centre = radial(), np.arange(48) % 8 != 0
    np.save(tmp_path / "spokes.npy", spokes["kspace"])
    np.save(tmp_path / "points.npy", spokes["trajectory"])
    np.save(tmp_path / "series.npy", SCAN)
    np.save(tmp_path / "no_centre.npy", phantoms.full_scan() * no_centre)
    commands = [
        "reconstruct no_centre.npy a.zarr --std",
        "reconstruct series.npy b.zarr --dims echo,coil,ky,kx --joint echo",
        "reconstruct spokes.npy c.zarr --trajectory points.npy --matrix 48 --dims coil,shot,sample",
        "plot a.zarr a.png",
    ]
    code = f"""
import sys
from mmvdist.cli.main import main
for command in {commands}:
    assert main(command.split()) == 0
print("jax" in sys.modules)
"""
    found = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert found.stdout.split()[-1:] == ["False"], found.stderr

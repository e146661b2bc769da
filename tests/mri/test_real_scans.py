"""The smallest of the real scans, against BART's tuned error and the coil-by-coil recipe's."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr


@pytest.fixture(scope="module")
def cases(shared):
    spec = importlib.util.spec_from_file_location("cases", shared / "tools" / "mri_cases.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def reconstruct(tmp_path):
    """By the command, compiled as it is for users."""

    def run(kspace, *flags):
        np.save(tmp_path / "scan.npy", kspace)
        quick = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS")
        env = {name: value for name, value in os.environ.items() if name not in quick}
        words = ["-m", "mmvdist", "reconstruct", tmp_path / "scan.npy", tmp_path / "out", *flags]
        subprocess.run([sys.executable, *words], env=env, check=True)
        return xr.open_zarr(tmp_path / "out", consolidated=False)

    return run


def test_the_default_beats_bart_and_its_error_bars_hold(cases, reconstruct):
    kspace, reference = cases.load("brain16_lines4")
    result = reconstruct(kspace, "--std")
    assert cases.error(result["image"].values, reference) < 0.0604  # BART's best is 0.0818
    inside = cases.foreground(reference)
    gaps, std = abs(result["image"].values - reference)[inside], result["image_std"].values[inside]
    assert 0.85 < np.mean(gaps < 1.645 * std) < 0.95
    assert np.corrcoef(gaps, std)[0, 1] > 0.54


def test_ias_needs_no_settings(cases, reconstruct):
    kspace, reference = cases.load("brain16_lines4")
    image = reconstruct(kspace, "--method", "ias")["image"].values
    assert cases.error(image, reference) < 0.146


def test_with_no_calibration_region_it_beats_bart(cases, reconstruct):
    full, steps = cases.read_brain16(), np.linspace(-1, 1, 24)
    lines = np.isin(np.arange(96), (40 * (0.3 * steps + 0.7 * steps**3) + 48.4).round())
    image = reconstruct((full * lines).astype("c8"))["image"].values
    assert cases.error(image, cases.rss(cases.to_images(full))) < 0.0275  # BART's best is 0.0414

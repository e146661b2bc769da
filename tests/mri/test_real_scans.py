"""The smallest of the real scans, against BART's tuned error and the coil-by-coil recipe's."""

import importlib.util

import numpy as np
import pytest

from mmvdist.mri import reconstruct


@pytest.fixture(scope="module")
def cases(shared):
    spec = importlib.util.spec_from_file_location("cases", shared / "tools" / "mri_cases.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_default_beats_bart_and_its_error_bars_hold(cases):
    kspace, reference = cases.load("brain16_lines4")
    result = reconstruct(kspace, std=True)
    assert cases.error(result["image"].values, reference) < 0.89 * 0.0818
    inside = cases.foreground(reference)
    gaps, std = abs(result["image"].values - reference)[inside], result["image_std"].values[inside]
    assert 0.82 < np.mean(gaps < 1.645 * std) < 0.96
    assert np.corrcoef(gaps, std)[0, 1] > 0.3


def test_ias_needs_no_settings(cases):
    kspace, reference = cases.load("brain16_lines4")
    assert cases.error(reconstruct(kspace, "ias")["image"].values, reference) < 0.150

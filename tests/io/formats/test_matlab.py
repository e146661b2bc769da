import struct

import h5py
import numpy as np
import pytest
import scipy.io

from mmvdist.errors import InputError, InputWarning
from mmvdist.io.opening import open_scan
from tests.io import samples

K = samples.kspace()
ROWS_FIRST = K.transpose(1, 2, 0)


def test_fields_and_cells_are_named_as_in_matlab(tmp_path):
    cells = np.empty(2, object)
    cells[0], cells[1] = "text", 2 * ROWS_FIRST
    content = {"exam": {"scan": {"k": ROWS_FIRST}, "empty": []}, "cells": cells}
    scipy.io.savemat(tmp_path / "a.mat", content)
    for variable, expected in (("exam.scan.k", K), ("cells{2}", 2 * K)):
        np.testing.assert_array_equal(
            open_scan(tmp_path / "a.mat", variable=variable)["kspace"], expected
        )


def save_long_cell(path, **arrays):
    cells = np.empty(65, object)
    cells[:] = [2 * ROWS_FIRST] * 65
    scipy.io.savemat(path, {"slices": cells, **arrays})


def save_cell_73(path, **arrays):
    samples.write_mat73(path, **arrays)
    with h5py.File(path, "r+") as file:
        member = file.create_dataset("#refs#/a", data=2 * K.real)
        file.create_dataset("slices", data=[member.ref], dtype=h5py.ref_dtype)
        file["slices"].attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize("save", [save_long_cell, save_cell_73])
def test_cells_that_are_not_searched_are_named(tmp_path, recwarn, save):
    save(tmp_path / "a.mat", reference=ROWS_FIRST)
    np.testing.assert_array_equal(open_scan(tmp_path / "a.mat", variable="reference")["kspace"], K)
    assert not recwarn
    with pytest.warns(InputWarning, match=r"not searched.*slices.*--variable reference"):
        open_scan(tmp_path / "a.mat")
    with pytest.raises(InputError, match=r"not searched.*slices"):
        open_scan(tmp_path / "a.mat", variable="slices{1}")
    save(tmp_path / "b.mat")
    with pytest.raises(InputError, match=r"not searched.*slices"):
        open_scan(tmp_path / "b.mat")


@pytest.mark.parametrize("order", "<>")
def test_doubles_saved_in_smaller_types_equal_scipys_reading(tmp_path, order):
    def element(kind, content):
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    whole = (ROWS_FIRST * 100).round().ravel("F")
    parts = (
        element(6, struct.pack(f"{order}II", 0x806, 0))
        + element(5, struct.pack(f"{order}3i", *ROWS_FIRST.shape))
        + element(1, b"k")
        + element(3, whole.real.astype(f"{order}i2").tobytes())
        + element(5, whole.imag.astype(f"{order}i4").tobytes())
    )
    start = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    (tmp_path / "a.mat").write_bytes(start + element(14, parts))
    scan = open_scan(tmp_path / "a.mat")
    assert scan["kspace"].dtype == np.complex128
    expected = scipy.io.loadmat(tmp_path / "a.mat")["k"].transpose(2, 0, 1)
    np.testing.assert_array_equal(scan["kspace"], expected)


def test_real_files_equal_scipy_and_h5py(shared):
    path = shared / "data" / "head_1ch.mat"
    np.testing.assert_array_equal(open_scan(path)["kspace"][0], scipy.io.loadmat(path)["data"])
    with h5py.File(shared / "data" / "brain_16ch_v73.mat") as file:
        expected = file["raw"][:, 0].view(complex).transpose(0, 2, 1)
        np.testing.assert_array_equal(open_scan(file.filename)["kspace"], expected)

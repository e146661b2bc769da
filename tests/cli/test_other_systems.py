"""What differs on macOS and Windows, as far as Linux can imitate it."""

import ctypes
import io
import os
import sys

import numpy as np
import pytest

from mmvdist.cli.main import COMMANDS, main
from mmvdist.engine import heap, resources
from mmvdist.errors import InputError
from mmvdist.io.store.location import Location, check_apart
from tests.io import samples


def redirected(monkeypatch, name):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, name, stream)
    return stream.buffer


@pytest.mark.parametrize("words", [[], *([command] for command in COMMANDS)], ids=str)
def test_help_goes_into_a_cp1252_file(words, monkeypatch):
    written = redirected(monkeypatch, "stdout")
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--help"])
    assert written.getvalue().startswith(b"usage: mmvdist")


def test_messages_spell_out_what_cp1252_lacks(tmp_path, monkeypatch):
    facts, notices = redirected(monkeypatch, "stdout"), redirected(monkeypatch, "stderr")
    monkeypatch.chdir(tmp_path)
    np.save("θ.npy", samples.slices(2))
    assert main(["convert", "θ.npy", "é.zarr", "--dims", "θ,coil,ky,kx"]) == 0
    assert main(["info", "é.zarr"]) == 0
    assert main(["info", "σ.npy"]) == 2
    assert rb"2 \u03b8" in facts.getvalue()
    assert b"wrote \xe9.zarr" in notices.getvalue() and rb"\u03c3.npy" in notices.getvalue()


def test_a_hard_link_to_the_input_is_no_output(tmp_path, capsys):
    np.save(tmp_path / "scan.npy", samples.slices(2))
    (tmp_path / "out").hardlink_to(tmp_path / "scan.npy")
    assert main(["convert", str(tmp_path / "scan.npy"), str(tmp_path / "out"), "--overwrite"]) == 2
    assert "alter the input" in capsys.readouterr().err


def test_a_folder_is_known_under_another_case(tmp_path):
    (tmp_path / "scan" / "inner").mkdir(parents=True)
    if not (tmp_path / "SCAN").exists():
        (tmp_path / "SCAN").symlink_to("scan")  # only `Location.of` would resolve it
    for output, source in (("SCAN", "scan"), ("SCAN/new/a.npy", "scan"), ("SCAN", "scan/inner")):
        with pytest.raises(InputError, match="alter the input"):
            check_apart(Location(str(tmp_path / output)), tmp_path / source)
    check_apart(Location(str(tmp_path / "SCAN/new")), tmp_path / "scan/inner")


def test_linuxs_own_calls_may_be_missing(tmp_path, monkeypatch):
    def as_on_windows(name):
        raise TypeError(f"{name} is no library")

    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 7)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(ctypes, "CDLL", as_on_windows)
    heap.keep_pages()
    assert resources.cores() == 7

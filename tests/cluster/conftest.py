"""Checks of the files in cluster/. They take minutes, so they run only when they are named:

pytest tests/cluster/check_*.py
"""

import os
import shutil
import sys
from pathlib import Path

import pytest

import mmvdist as mmv
from mmvdist.mri.data.conversion import convert
from tests.engine import workloads


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "cluster"


@pytest.fixture
def as_root_with():
    def need(*programs):
        if os.geteuid():
            pytest.skip("only root can make network namespaces")
        if missing := [name for name in programs if not shutil.which(name)]:
            pytest.skip(f"not installed: {', '.join(missing)}")

    return need


@pytest.fixture
def folder(tmp_path, tmp_path_factory, monkeypatch):
    """The working folder, with `scan.zarr` in it and this Python's commands on the PATH."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    convert(workloads.scan(8), "scan.zarr", source="simulation")
    return tmp_path


@pytest.fixture(scope="session")
def image():
    """What `--method ias` makes of that scan in this process."""
    return mmv.mri.reconstruct(workloads.scan(8), "ias")["image"]

"""Whatever happens to the cache of compiled kernels, a run goes on and gets the right code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mmvdist

CODE = """
import resource
import numpy as np
from mmvdist.backends import numba
if {is_full}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
numba.gather(np.ones((1, 3), "f4"), np.uint32([0]))
print(numba.multiply(np.float32([[0], [1]]), np.float32([[2], [3]]), False).ravel().tolist())
print(sum(numba.pixels.multiply.stats.cache_hits.values()))
"""
PRODUCT = "[-3.0, 2.0]"  # i (2 + 3i)


def run(folder, is_full=False):
    """The product that a kernel gives, and whether that kernel came from the cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", CODE.format(is_full=is_full)]
    found = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert not found.stderr
    product, hits = found.stdout.splitlines()
    return product, hits == "1"


@pytest.mark.parametrize("kept", [0, 1000])
def test_a_damaged_file_is_compiled_again_and_replaced(tmp_path, kept):
    assert run(tmp_path) == (PRODUCT, False)
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:kept])
    assert run(tmp_path) == (PRODUCT, False)
    assert run(tmp_path) == (PRODUCT, True)


def test_a_full_disk_only_keeps_nothing(tmp_path):
    assert run(tmp_path, is_full=True) == (PRODUCT, False)
    assert run(tmp_path) == (PRODUCT, False)


def test_a_change_in_another_module_of_the_kernels_is_noticed(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mmvdist.__file__).parent, tmp_path / "mmvdist", ignore=ignored)
    assert [run(tmp_path)[1], run(tmp_path)[1]] == [False, True]
    with (tmp_path / "mmvdist/backends/numba/lanes.py").open("a") as file:
        file.write("# A kernel may have taken in code from here.\n")
    assert run(tmp_path) == (PRODUCT, False)

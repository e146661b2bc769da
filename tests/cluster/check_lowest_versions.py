"""The demo runs with the lowest version of each dependency that pyproject.toml allows."""

import subprocess
import sys
from pathlib import Path

import pytest


def test_the_demo_runs(tmp_path):
    uv = pytest.importorskip("uv").find_uv_bin()
    subprocess.run([uv, "venv", "--python", sys.executable, tmp_path / "venv"], check=True)
    lowest = [uv, "pip", "install", "--python", tmp_path / "venv", "--resolution=lowest-direct"]
    subprocess.run([*lowest, "--editable", Path(__file__).parents[2]], check=True)
    command = [tmp_path / "venv/bin/mmvdist", "demo", "demo", "--size=48"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert (tmp_path / "demo" / "demo.png").stat().st_size > 10_000

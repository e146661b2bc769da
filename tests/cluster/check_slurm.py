"""Both SLURM examples on a real one-node SLURM (Debian's slurm-wlm), on a loopback of its own."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from mmvdist.io.store import open_store
from tests.engine.workloads import error

CANCEL_AND_RESUBMIT = """
set -e
job=$(sbatch --parsable --ntasks=2 "$@")
until compgen -G "$BEGUN/_unfinished/*/report.json"; do
    [[ $(squeue --noheader) ]]
    sleep 0.05
done
scancel "$job"
while [[ $(squeue --noheader) ]]; do sleep 0.2; done
[[ ! -e $LAST/zarr.json ]]
sed 's/^#SBATCH --mem-per-cpu=.*/#SBATCH --mem=4G/' "$1" > by_node.sbatch
sbatch --wait --ntasks=2 by_node.sbatch "${@:2}"
"""


@pytest.fixture
def on_slurm(as_root_with, folder):
    as_root_with("unshare", "ip", "openssl", "munged", "slurmctld", "slurmd", "sbatch")

    def run(*words):
        """The jobs' logs."""
        apart = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        node = ["bash", Path(__file__).with_name("slurm_node.sh")]
        done = subprocess.run([*apart, *node, *words], timeout=600)
        logs = [log.read_text() for log in sorted(folder.glob("slurm-*.out"))]
        assert done.returncode == 0, "\n".join(logs)
        return logs

    return run


def test_the_batch_script_is_cancelled_and_goes_on(on_slurm, examples, folder, image):
    words = [examples / "slurm.sbatch", "reconstruct", "scan.zarr", "out.zarr", "--method=ias"]
    script = f"BEGUN=out.zarr LAST=out.zarr {CANCEL_AND_RESUBMIT}"
    first, second = on_slurm("bash", "-c", script, "-", *words)
    assert "CANCELLED" in first
    assert "of 8 problems are done" in second
    assert "Traceback" not in second
    assert error(open_store("out.zarr")["image"], image) < 1e-3
    assert not list(folder.glob(".mmvdist-*"))


@pytest.fixture
def scans(folder):
    for number in range(12):
        shutil.copytree("scan.zarr", f"scans/{number:02}.zarr")


def assert_all_done(image, count):
    assert Path("out/summary.csv").read_text().count(",done,") == count
    for store in Path("out").glob("*.zarr"):
        assert error(open_store(store)["image"], image) < 1e-3


def test_a_study_is_cancelled_and_goes_on(on_slurm, examples, scans, image):
    words = [examples / "slurm.sbatch", "study", "scans", "out", "--method=ias"]
    script = f"BEGUN=out/02.zarr.zarr LAST=out/11.zarr.zarr {CANCEL_AND_RESUBMIT}"
    first, second = on_slurm("bash", "-c", script, "-", *words)
    assert "CANCELLED" in first and "Traceback" not in first + second
    assert int(re.search(r"12 of 12 files and (\d+) slices done", second)[1]) < 96
    assert_all_done(image, 12)


def test_a_study_with_adaptive_scaling(on_slurm, examples, scans, image):
    pytest.importorskip("dask_jobqueue")
    flags = ["--study", "--method=ias", "--interface=lo", "--most=2"]
    on_slurm("python", examples / "slurm_adaptive.py", "scans", "out", *flags)
    assert_all_done(image, 12)


def test_adaptive_scaling(on_slurm, examples, image):
    pytest.importorskip("dask_jobqueue")
    pytest.importorskip("cryptography")
    flags = ["--method=ias", "--interface=lo", "--most=2"]
    logs = on_slurm("python", examples / "slurm_adaptive.py", "scan.zarr", "out.zarr", *flags)
    assert "tls://127.0.0.1" in logs[0]
    assert len(logs) >= 2  # it began with one worker's job, and asked for another
    assert error(open_store("out.zarr")["image"], image) < 1e-3

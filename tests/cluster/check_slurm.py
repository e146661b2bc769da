"""Both SLURM examples on a real one-node SLURM (Debian's slurm-wlm), on a loopback of its own."""

import subprocess
from pathlib import Path

import pytest

from mmvdist.io.store import open_store
from tests.engine.workloads import error

CANCEL_AND_RESUBMIT = """
set -e
job=$(sbatch --parsable --ntasks=2 "$@")
until compgen -G 'out.zarr/_unfinished/*/report.json'; do
    [[ $(squeue --noheader) ]]
    sleep 0.05
done
scancel "$job"
while [[ $(squeue --noheader) ]]; do sleep 0.2; done
[[ ! -e out.zarr/zarr.json ]]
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
    first, second = on_slurm("bash", "-c", CANCEL_AND_RESUBMIT, "-", *words)
    assert "CANCELLED" in first
    assert "of 8 problems are done" in second
    assert "Traceback" not in second
    assert error(open_store("out.zarr")["image"], image) < 1e-3
    assert not list(folder.glob(".mmvdist-*"))


def test_adaptive_scaling(on_slurm, examples, image):
    pytest.importorskip("dask_jobqueue")
    pytest.importorskip("cryptography")
    flags = ["--method=ias", "--interface=lo", "--most=2"]
    logs = on_slurm("python", examples / "slurm_adaptive.py", "scan.zarr", "out.zarr", *flags)
    assert "tls://127.0.0.1" in logs[0]
    assert len(logs) >= 2  # it began with one worker's job, and asked for another
    assert error(open_store("out.zarr")["image"], image) < 1e-3

"""The command with a local cluster, as a terminal or a batch system stops it."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.engine import workloads
from tests.engine.processes import until

ENDLESS = """
import sys
from mmvdist.cli.main import main
from mmvdist.mri import coilwise
coilwise.TOLERANCE = -1
sys.exit(main(sys.argv[1:]))
"""


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def command(inputs, cache, tmp_path):
    """`mmvdist reconstruct --workers 2`, in a process group of its own."""
    workloads.scan(1).isel(slice=0).to_zarr(tmp_path / "in.zarr", consolidated=False)
    words = "reconstruct in.zarr out.zarr --method ias --workers 2 --checkpoint-seconds 0"
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, *words.split(), "--max-rounds", "1000000"],
        cwd=tmp_path,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        yield process
        process.kill()


@pytest.mark.parametrize(
    ("send", "how", "running"),
    [
        (os.killpg, signal.SIGINT, False),
        (os.killpg, signal.SIGINT, True),
        (os.killpg, signal.SIGTERM, True),
        (os.kill, signal.SIGKILL, True),
    ],
    ids=["ctrl-c at start-up", "ctrl-c", "time limit", "killed"],
)
@pytest.mark.filterwarnings(r"ignore:os.fork\(\) was called")
def test_stopping_leaves_no_process_and_no_traceback(send, how, running, command, tmp_path):
    driver = psutil.Process(command.pid)
    until(lambda: len(driver.children()) >= 3)  # two workers, and Python's resource tracker
    if running:
        until((tmp_path / "out.zarr/_unfinished/0/driver.npz").exists)
        sockets = [s for p in (driver, *driver.children()) for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
    children = driver.children(recursive=True)
    send(command.pid, how)
    said = command.communicate(timeout=60)[1]
    until(lambda: not any(map(alive, children)), 10)
    assert not (tmp_path / "out.zarr/zarr.json").exists()
    if how != signal.SIGKILL:
        lines = [line for line in said.splitlines() if not line.startswith("round ")]
        assert lines == ["error: interrupted: add --resume to continue"]
        assert command.returncode == 1

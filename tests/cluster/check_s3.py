"""From S3 to S3, which moto serves on loopback, with two workers and a killed driver."""

import logging
import os
import socket
import subprocess

import fsspec
import pytest

from mmvdist.io.store import open_store
from mmvdist.io.store.location import Location
from tests.engine.processes import until
from tests.engine.workloads import error

RUN = "mmvdist reconstruct s3://scans/in.zarr s3://scans/out.zarr --method=ias"


@pytest.fixture
def bucket(folder, monkeypatch):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    fsspec.filesystem("s3").mkdir("scans")
    yield Location("s3://scans")
    server.stop()


def call(line, **environment):
    return subprocess.run(
        line.split(), env=os.environ | environment, capture_output=True, text=True, timeout=300
    )


def test_from_s3_to_s3(bucket, image):
    assert call("mmvdist convert scan.zarr s3://scans/in.zarr").returncode == 0
    first = bucket / "out.zarr/_unfinished/0"
    with subprocess.Popen([*RUN.split(), "--checkpoint-seconds=0"]) as driver:
        until(lambda: "driver.npz" in first.names())
        driver.kill()
    assert "unfinished" in call("mmvdist info s3://scans/out.zarr").stdout

    done = call(f"{RUN} --resume --workers=2")
    assert done.returncode == 0, done.stderr
    assert "resuming" in done.stderr
    assert error(open_store("s3://scans/out.zarr")["image"], image) < 1e-3
    assert "_unfinished" not in (bucket / "out.zarr").names()

    assert call(f"{RUN} --overwrite --max-rounds=2").returncode == 0
    assert open_store("s3://scans/out.zarr").sizes["round"] == 2
    assert sorted(bucket.names()) == ["in.zarr", "out.zarr"]

    done = call("mmvdist study s3://scans/i*.zarr s3://scans/study --method=ias --keep=image")
    assert done.returncode == 0, done.stderr
    assert b"in.zarr,,done,True" in (bucket / "study/summary.csv").read()
    assert error(open_store("s3://scans/study/in.zarr.zarr")["image"], image) < 1e-3

    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, so that nobody listens there
        silent = f"http://127.0.0.1:{ours.getsockname()[1]}"
        failed = call(RUN, AWS_ENDPOINT_URL=silent, AWS_MAX_ATTEMPTS="1")
    assert "cannot be reached" in failed.stderr
    assert "Traceback" not in failed.stderr

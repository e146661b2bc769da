"""hosts.sh between three network namespaces: a scheduler's, a worker host's and a driver's."""

import subprocess
from contextlib import ExitStack

import pytest

from mmvdist.io.store import open_store
from tests.cluster.network import hosts, on
from tests.engine.processes import until
from tests.engine.workloads import error

HOSTS = {"head": "10.77.0.1", "node": "10.77.0.2", "desk": "10.77.0.3"}
HEAD = HOSTS["head"]
RUN = ["reconstruct", "scan.zarr", "out.zarr", "--method=ias"]

# A client that trusts the scheduler, and has a certificate only if it is given one.
GREET = f"""
import socket, ssl, sys
context = ssl.create_default_context(cafile="key.pem")
context.check_hostname = False
if sys.argv[1:]:
    context.load_cert_chain(sys.argv[1])
with context.wrap_socket(socket.create_connection(("{HEAD}", 8786))) as stream:
    sys.exit(0 if stream.recv(1) else "turned away")
"""


def output(host, *words):
    return subprocess.run(on(host, *words), capture_output=True, text=True, timeout=300)


@pytest.fixture
def network(as_root_with):
    as_root_with("ip", "ss", "openssl")
    with hosts(HOSTS):
        yield


def test_only_holders_of_the_key_are_served(network, examples, folder, image):
    script = examples / "hosts.sh"
    for key in ("key.pem", "other.pem"):
        subprocess.run([script, "key", key], check=True, capture_output=True)
    with ExitStack() as stack:
        for host, action, *flags in [("head", "scheduler"), ("node", "workers", "--nworkers=2")]:
            process = subprocess.Popen(on(host, script, action, "key.pem", HEAD, *flags))
            stack.callback(process.wait)
            stack.callback(process.terminate)
        until(lambda: ":8786" in output("head", "ss", "-ltn").stdout)

        assert output("desk", "python", "-c", GREET, "key.pem").returncode == 0
        for certificate in ([], ["other.pem"]):
            refused = output("desk", "python", "-c", GREET, *certificate)
            assert refused.returncode == 1
            assert any(word in refused.stderr for word in ("turned away", "SSL", "Reset"))
        for words in (
            ["mmvdist", *RUN, f"--scheduler=tls://{HEAD}:8786"],
            [script, "run", "other.pem", HEAD, *RUN],
        ):
            refused = output("desk", *words)
            assert refused.returncode == 1
            assert "error: cannot connect to a scheduler" in refused.stderr
            assert "Traceback" not in refused.stderr
            print(refused.stderr)
        assert not (folder / "out.zarr").exists()

        done = output("desk", script, "run", "key.pem", HEAD, *RUN)
        assert done.returncode == 0, done.stderr
        listening = [line.split()[3] for line in output("head", "ss", "-Hltn").stdout.splitlines()]
        assert [a for a in listening if not a.startswith("127.0.0.1:")] == [f"{HEAD}:8786"]
    assert error(open_store("out.zarr")["image"], image) < 1e-3

"""Hosts as network namespaces, on a bridge in the first. None has a route to anywhere else."""

import os
import signal
import subprocess
from contextlib import ExitStack, contextmanager

from tests.engine.processes import until


def namespace(host):
    return f"mmvdist-{os.getpid()}-{host}"


def on(host, *words):
    return ["ip", "netns", "exec", namespace(host), *words]


def ip(host, line, check=True):
    return subprocess.run(on(host, "ip", *line.split()), check=check, capture_output=True)


@contextmanager
def running(words, **options):
    """A process, which is ended afterwards with all that it started."""
    process = subprocess.Popen(words, process_group=0, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def hosts(addresses, delay_ms=0):
    """With a delay, each link to the bridge passes through VDE's `wirefilter`."""
    head = next(iter(addresses))
    with ExitStack() as stack:
        for host, address in addresses.items():
            subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
            if host == head:
                ip(head, "link add eth0 type bridge")
            elif delay_ms:
                stack.enter_context(_slow_link(head, host, delay_ms))
            else:
                ip(head, f"link add {host} type veth peer name eth0 netns {namespace(host)}")
            if host != head:
                ip(head, f"link set {host} master eth0 up")
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")
            ip(host, "link set lo up")
        yield


@contextmanager
def _slow_link(head, host, delay_ms):
    near, far = on(head, "vde_plug", f"tap://{host}"), on(host, "vde_plug", "tap://eth0")
    with running(["dpipe", *near, "=", "wirefilter", "-d", str(delay_ms), "=", *far]):
        until(lambda: not ip(head, f"link show {host}", check=False).returncode, 20)
        until(lambda: not ip(host, "link show eth0", check=False).returncode, 20)
        yield

"""Other users of the machine reach the ports of `--workers`, and are turned away."""

import socket
import ssl
import urllib.error
import urllib.request

import dask
import pytest
from distributed import Client, Security


def greeting(address, context=None):
    """What a port of our own cluster says first, which is nothing to a stranger."""
    host, port = address.partition("://")[2].split(":")
    try:
        with socket.create_connection((host, int(port)), 20) as plain:
            if context is None:
                plain.sendall(bytes(64))
                return plain.recv(64).removeprefix(b"\x15")[7:]  # less any alert of TLS
            with context.wrap_socket(plain) as secured:
                return secured.recv(64)
    except (ssl.SSLError, ConnectionError):
        return b""


def trusting(security=None):
    """A client that accepts any server, with the certificate of `security` if there is one."""
    if security:
        context = security.get_connection_args("client")["ssl_context"]
    else:
        context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def test_only_the_holder_of_the_key_is_greeted(client):
    nannies = [nanny.address for nanny in client.cluster.workers.values()]
    strangers = [None, trusting(), trusting(Security.temporary())]
    for address in [client.scheduler.address, *client.nthreads(), *nannies]:
        assert address.startswith("tls://127.0.0.1:")
        assert greeting(address, trusting(client.security))
        assert not any(greeting(address, stranger) for stranger in strangers)


def test_a_dask_client_without_the_key_cannot_connect(client):
    with pytest.raises((OSError, RuntimeError)):
        Client(client.scheduler.address, security=Security.temporary(), timeout=1)


def test_the_web_servers_tell_nothing(client):
    ports = client.run(lambda dask_worker: dask_worker.http_server.port).values()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for port in [client.cluster.scheduler.http_server.port, *ports]:
        for page in ("health", "metrics", "json/identity.json"):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                direct.open(f"http://127.0.0.1:{port}/{page}", timeout=20)


def test_other_clusters_of_this_process_keep_their_web_pages(client):
    for node in ("scheduler", "worker"):
        assert "distributed.http.health" in dask.config.get(f"distributed.{node}.http.routes")

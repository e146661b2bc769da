import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from mmvdist.cli.run_flags import keep_compilations

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def compile_quickly():
    """Optimising would take half of the suite's time. The tests on real scans switch it back on."""
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    older = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
    # A version of XLA that lacks a flag ends the process.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    if not subprocess.run(probe, env=os.environ | older, capture_output=True).returncode:
        os.environ.setdefault("XLA_FLAGS", older["XLA_FLAGS"])


def pytest_configure(config):
    """All processes of one test run share what they compile, and leave the user's cache alone."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="mmvdist-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name
        compile_quickly()
    keep_compilations()
    # The suite runs one process a core, where BLAS threads only spin; and tracing is quicker
    # with fewer searches for garbage.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Mark the tests in `slow.txt`, which names a whole function or one of its cases."""
    slow = set((Path(__file__).parent / "slow.txt").read_text().splitlines())
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name in slow or name.partition("[")[0] in slow:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans and reference results, which are not ours to ship."""
    folder = os.environ.get("MMVDIST_TEST_DATA")
    if not folder or not (Path(folder) / "reference").is_dir():
        pytest.skip("MMVDIST_TEST_DATA does not name the folder of test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """Two Dask worker processes on loopback."""
    from mmvdist.engine.dask.clients import local_client

    with local_client(2) as client:
        yield client


@pytest.fixture(autouse=True)
def splitting(request):
    """Tests on a cluster split their problems, however small, unless they are about the costs."""
    on_cluster = {"client", "site"} & set(request.fixturenames)
    with pytest.MonkeyPatch.context() as patch:
        if on_cluster and not request.node.get_closest_marker("real_costs"):
            from tests.engine.processes import split_everything

            split_everything(patch.setattr)
        yield


@pytest.fixture(scope="session")
def deblurring(shared):
    """One draw of Glaubitz and Gelb's section 6.2, with reference results."""
    return dict(np.load(shared / "reference" / "deblurring.npz"))


@pytest.fixture
def compilations():
    """A list that grows whenever JAX traces a function for compilation."""
    import jax.monitoring

    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)

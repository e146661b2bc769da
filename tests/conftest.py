import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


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
    from mmvdist.engine.clients import local_client

    with local_client(2) as client:
        yield client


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

import os
from pathlib import Path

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

"""What a GPU needs, as far as a machine without one can show it."""

import os

import jax
import numpy as np
import pytest

import mmvdist as mmv
from mmvdist import backends
from mmvdist.engine.dask import clients
from mmvdist.engine.dask.allocation import MemoryNeeds
from mmvdist.engine.loop import _Loop
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.methods.image.evidence import ImageEvidence
from tests.engine import workloads


def test_each_worker_gets_a_gpu_of_its_own_and_claims_none_of_it(monkeypatch):
    monkeypatch.setattr(backends, "gpu_memories", lambda: [10**9, 2 * 10**9])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-a,GPU-b")
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with clients.local_client(2) as client:
        seen = client.run(lambda: dict(os.environ))
        workers = client.scheduler_info()["workers"]
    found = {
        (own["CUDA_VISIBLE_DEVICES"], workers[address]["resources"]["gpu_memory"])
        for address, own in seen.items()
        if own["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    }
    assert found == {("GPU-a", 10**9), ("GPU-b", 2 * 10**9)}


def test_a_problem_too_large_for_the_gpu_is_refused(monkeypatch):
    scan = workloads.scan(1)
    posed, _ = ImageEvidence.posed(mmv.ImagePrior(), mmv.mri.problem(scan))
    worker = {"memory_limit": 1e12, "resources": {"gpu_memory": 1e6}}
    with pytest.raises(mmv.InputError, match="more memory"):
        MemoryNeeds(posed, 1e12).check({"address": worker})
    monkeypatch.setattr(backends, "gpu_memories", lambda: [10**6])
    with pytest.raises(mmv.InputError, match=r"the GPU has 0\.001 GB"):
        mmv.mri.reconstruct(scan)


@pytest.mark.parametrize("reduction", [0.0, 0.3, 2.0])
def test_unwatched_steps_stop_where_watched_ones_do(reduction):
    rng = np.random.default_rng(0)
    diagonal, right = rng.uniform(1, 30, (2, 50)).astype("f4")
    system, accuracy = System(lambda x: diagonal * x), Accuracy(1e-6, 8, reduction)
    expected, _ = conjugate_gradients(system, right, None, accuracy)
    found, _ = conjugate_gradients(system, jax.numpy.asarray(right), None, accuracy)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_round_asks_the_device_only_for_its_last_numbers(monkeypatch):
    monkeypatch.setenv("MMVDIST_BACKEND", "jax")
    kind, events, one_round = type(jax.numpy.zeros(1)), [], _Loop._round

    def noting(name, original):
        return lambda *a, **k: events.append(name) or original(*a, **k)

    def noted(loop, stage):
        with monkeypatch.context() as patch:
            patch.setattr(kind, "__bool__", noting("read", kind.__bool__))
            patch.setattr(kind, "__float__", noting("read", kind.__float__))
            patch.setattr(backends.jax, "weigh", noting("step", backends.jax.weigh))
            record = one_round(loop, stage)
        assert all(isinstance(weights, jax.Array) for weights in loop.shared.weights)
        assert events.count("step") > 10 and "step" not in events[events.index("read") :]
        events.clear()
        return record

    monkeypatch.setattr(_Loop, "_round", noted)
    assert mmv.mri.reconstruct(workloads.scan(1)).sizes["round"] > 2

"""One scan under the default model on several workers: a series by window, a volume by coil."""

import signal

import pytest

import mmvdist as mmv
from mmvdist.engine.dask import sharded
from mmvdist.engine.dask.allocation import MemoryNeeds
from mmvdist.engine.dask.cost import WHOLE
from mmvdist.engine.storage import checkpoints
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.mri.physics.encoding import Encoding
from tests.engine import workloads
from tests.engine.processes import ended, until
from tests.mri.phantoms import radial_volume

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
VOLUME = radial_volume(20, 4)
ROUNDS = {"max_rounds": 4, "tolerance": 0}


@pytest.fixture(scope="module")
def expected():
    with pytest.warns(mmv.ConvergenceWarning):
        return mmv.mri.reconstruct(VOLUME, **ROUNDS)


@pytest.fixture
def held(monkeypatch):
    """What the workers are given, each time."""
    given, hold = [], sharded.ShardedProblem.hold
    monkeypatch.setattr(
        sharded.ShardedProblem, "hold", lambda self, *a: (given.append(a[0]), hold(self, *a))
    )
    return given


def test_a_series_divides_between_its_windows(client, held, tmp_path, monkeypatch):
    monkeypatch.setattr("mmvdist.problem.base.WINDOW", 3)
    scan, how = mmv.mri.example_scan(32, 4, 3, echoes=8), {"joint": "echo", "std": True, **ROUNDS}
    split = mmv.mri.reconstruct(scan, client=client, store=tmp_path / "out", **how)
    assert [shard.vectors for shard in held[0]] == [range(6), range(6, 8)]
    whole = mmv.mri.reconstruct(scan, **how)
    for name in ("image", "image_std", "maps", "theta"):
        assert workloads.error(split[name], whole[name]) < 1e-4, name


def test_the_lines_that_each_worker_leaves_out_are_all_counted(client, held, monkeypatch):
    monkeypatch.setattr("mmvdist.problem.base.WINDOW", 2)
    scan = mmv.mri.example_scan(48, 4, 1, echoes=4)["kspace"]
    scan[[0, 3], :, 9] *= 30
    with pytest.warns(mmv.InputWarning, match="left out disturbed lines: 2 of them"):
        found = mmv.mri.reconstruct(scan, joint="echo", client=client, **ROUNDS)
    assert len(held[0]) == 2 and found.attrs["corrections"] == "disturbed lines"


def test_the_coil_by_coil_model_is_the_plain_one(monkeypatch, expected):
    monkeypatch.setattr("mmvdist.mri.data.forward_model.EncodingByCoil", Encoding)
    assert workloads.error(mmv.mri.reconstruct(VOLUME, **ROUNDS)["x"], expected["x"]) < 1e-4


def test_a_volume_divides_by_coil(client, held, expected):
    split = mmv.mri.reconstruct(VOLUME, client=client, **ROUNDS)
    assert [part.function.maps.shape[1] for part in held[0]] == [2, 2]
    assert workloads.error(split["x"], expected["x"]) < 1e-6
    assert workloads.error(split["image"], VOLUME["truth"]) < 0.2
    until(lambda: not any(client.run(workloads.shards_held).values()))


@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning")  # it is cut far short
def test_a_volumes_error_bars_divide_too(client, held):
    scan, how = radial_volume(12, 2), {"draws": 2, "max_rounds": 2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mmvdist.methods.image.leave_out.MOST_ROUNDS", 1)
        patch.setattr("mmvdist.methods.image.leave_out.FOLDS", 1)
        patch.setattr("mmvdist.methods.image.evidence.DRAW_STEPS", 2)
        split, whole = (mmv.mri.reconstruct(scan, client=c, **how) for c in (client, None))
    assert held and workloads.error(split["image_std"], whole["image_std"]) < 1e-5


@pytest.mark.filterwarnings("ignore:the worker .* (left|was restarted)", "ignore:a worker left")
def test_a_volume_survives_a_dead_worker_and_an_interrupt(site, expected, held, monkeypatch):
    save, rounds = checkpoints.save, []

    def after_checkpoint(folder, position, shared):
        save(folder, position, shared)
        rounds.append(position.round)
        if rounds == [1]:
            doomed.kill()
        if rounds == [1, 2]:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", after_checkpoint)
    with site.cluster() as client:
        doomed, *_ = [site.worker() for _ in range(3)]
        client.wait_for_workers(3)
        monkeypatch.setattr("mmvdist.engine.dask.cost.Costs.best", lambda _, fewest, most: most)
        how = {"client": client, "store": site.folder / "out", "checkpoint_seconds": 0, **ROUNDS}
        with pytest.raises(KeyboardInterrupt):
            mmv.mri.reconstruct(VOLUME, **how)
        found = mmv.mri.reconstruct(VOLUME, resume=True, **how)
    assert ended(doomed) == -signal.SIGKILL and rounds == [1, 2, 3]
    assert (len(held[0]), len(held[-1])) == (3, 2)
    assert workloads.error(found["x"], expected["x"]) < 1e-6


@pytest.mark.parametrize(
    "size, on_driver, workers", [(24, 1e10, WHOLE), (96, 1e10, 2), (96, 1e8, 1)]
)
def test_only_a_large_volume_is_divided_and_only_if_the_driver_has_room(size, on_driver, workers):
    scan = radial_volume(8, 16).assign_attrs(recon_shape=[size] * 3)
    posed, _ = ImageEvidence.posed(mmv.ImagePrior(), mmv.mri.problem(scan))
    needs = MemoryNeeds(posed, on_driver)
    assert needs.costs().best(1, min(2, needs.most)) == workers

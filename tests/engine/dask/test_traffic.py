"""On Dask the data never pass through the driver, and a round moves only weights and sums."""

import dask
import numpy as np
import pytest
import xarray as xr

from mmvdist.engine.dask.connection import Connection
from mmvdist.engine.progress import Progress
from tests.engine import workloads
from tests.engine.traffic import count_bytes

SIZE = 4000
BYTES = 8 * SIZE  # of one vector, and nearly of the weights


@pytest.fixture
def wire(monkeypatch):
    """The sizes of the driver's messages, less its looks at the cluster, which go by the clock."""
    look = Connection.workers
    monkeypatch.setattr(Connection, "workers", lambda self, age=1e6: look(self, age))
    with dask.config.set({"distributed.client.scheduler-info-interval": "1h"}):
        yield count_bytes(monkeypatch.setattr)


def on_disk(folder, trials, vectors):
    folder.mkdir()
    y = workloads.signals(trials, vectors, SIZE).chunk(trial=1, vector=1)
    y.to_zarr(folder / "signals.zarr", consolidated=False)
    return workloads.stored(folder)


def test_the_bytes_of_a_round_do_not_grow_with_the_vectors(site, wire, monkeypatch):
    marks = []
    monkeypatch.setattr(Progress, "round", lambda *_: marks.append(sum(wire)))
    rounds, totals = {}, {}
    with site.cluster() as client:
        site.worker(), site.worker()
        client.wait_for_workers(2)
        for vectors in (4, 128):
            y = on_disk(site.folder / str(vectors), 1, vectors)[0]
            marks.clear(), wire.clear()
            store = site.folder / f"{vectors}.zarr"
            workloads.solve(y, 6, client=client, store=store, checkpoint_seconds=0)
            rounds[vectors], totals[vectors] = np.median(np.diff(marks)), sum(wire)
    assert {vectors for *_, vectors in site.steps()} == {2, 64}
    # The weights out and one sum back, and a little for Dask.
    assert 2 * BYTES < rounds[4] < 2.5 * BYTES
    assert rounds[128] < 1.05 * rounds[4]
    # Neither y nor x nor a checkpoint went through the driver: only the names of more chunks.
    assert totals[128] - totals[4] < 0.05 * 124 * BYTES


@pytest.mark.filterwarnings("ignore:waiting for workers")
def test_a_scan_that_dask_holds_needs_no_second_worker(site, inputs, undisturbed):
    scan = xr.open_zarr(inputs / "scan.zarr", consolidated=False)
    with site.cluster() as client:
        site.worker()
        found = workloads.reconstruct(scan, client=client)
    assert workloads.error(found, undisturbed("slices")[0]) < 1e-3


@pytest.mark.parametrize("trials", [1, 4], ids=["split", "whole"])
def test_each_chunk_is_read_once_and_by_a_worker(trials, site, monkeypatch):
    y = on_disk(site.folder / "in", trials, 4)
    log = site.folder / "reads"
    workloads.note_reads(log, monkeypatch.setattr)
    with site.cluster() as client:
        workers = [site.worker(workloads.note_reads, log) for _ in range(2)]
        client.wait_for_workers(2)
        workloads.solve(y, 6, client=client, store=site.folder / "out.zarr")
    reads = [line.split() for line in log.read_text().splitlines()]
    chunks = [f"{trial}/{vector}/0" for trial in range(trials) for vector in range(4)]
    assert sorted(chunk for _, chunk in reads) == chunks
    assert {int(pid) for pid, _ in reads} == {worker.pid for worker in workers}

"""A lazy batch is read a few times at most, and a problem's share does not grow with the batch."""

from collections import Counter

import dask.array
import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops

pytestmark = pytest.mark.filterwarnings(
    "ignore::mmvdist.errors.ConvergenceWarning", "ignore::mmvdist.errors.ReliabilityWarning"
)

DIMS = ("trial", "vector", "time")
OPTIONS = {"transform": ops.Difference(16), "noise_variance": 0.01, "max_rounds": 2}
PREPARATIONS = {
    "scaled": lambda y: y / y.std(),
    "standardised": lambda y: (y - y.mean("trial")) / (y - y.mean("trial")).std(),
    "against the first": lambda y: y - y.isel(trial=0).mean("time"),
}


def values_of(trials):
    return np.random.default_rng(0).normal(size=(trials, 2, 16))


def counted(values, reads):
    """`values` as a lazy array with a chunk for each trial, which notes its reads."""

    def read(block_id):
        reads[block_id[0]] += 1
        return values[block_id[0]][None]

    chunks = ((1,) * len(values), *values.shape[1:])
    lazy = dask.array.map_blocks(read, chunks=chunks, meta=values[:0], name="trials")
    return xr.DataArray(lazy, dims=DIMS)


@pytest.mark.parametrize("prepare", PREPARATIONS.values(), ids=PREPARATIONS)
def test_what_problems_share_is_computed_once(prepare):
    values, reads = values_of(12), Counter()
    found = prepare(counted(values, reads)).mmv.solve(**OPTIONS)
    assert max(reads.values()) <= 3
    expected = prepare(xr.DataArray(values, dims=DIMS)).mmv.solve(**OPTIONS)
    xr.testing.assert_allclose(found["x"], expected["x"])


def test_a_cluster_computes_what_problems_share(client):
    y = xr.DataArray(values_of(6), dims=DIMS)
    lazy = y.chunk(trial=1)
    found = (lazy / lazy.std()).mmv.solve(client=client, **OPTIONS)
    xr.testing.assert_allclose(found["x"], (y / y.std()).mmv.solve(**OPTIONS)["x"])


def test_making_a_problem_reads_nothing():
    reads = Counter()
    y = counted(values_of(12), reads)
    mmv.Problem(y / y.std())
    assert not reads


def test_the_tasks_of_a_problem_do_not_grow_with_the_batch():
    def tasks(trials):
        y = counted(values_of(trials), Counter())
        problem = mmv.Problem(y / y.std()).with_shared_results(None)
        (block,) = problem.select({"trial": 3}, range(2)).data.blocks
        return len(block.__dask_graph__())

    assert tasks(200) == tasks(10)


def test_a_chunk_that_cannot_be_read_fails_only_the_problems_that_need_it():
    def read(block, block_id):
        if block_id[0] == 2:
            raise OSError("the disk is gone")
        return block

    y = xr.DataArray(values_of(6), dims=DIMS).chunk(trial=2)
    y = y.copy(data=y.data.map_blocks(read, meta=y.data._meta))
    with pytest.raises(mmv.RunError, match="the disk is gone") as caught:
        y.mmv.solve(**OPTIONS)
    assert caught.value.result["x"].isnull().any(DIMS[1:]).values.tolist() == [0, 0, 0, 0, 1, 1]

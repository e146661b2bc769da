"""A run's record is readable, and `resume` names whatever differs from it."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.sparse.linalg import aslinearoperator

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine import resources
from mmvdist.engine.shard import Shard
from mmvdist.engine.storage.run_spec import describe, differences
from tests.engine.test_resume import files

RNG = np.random.default_rng(0)
Y, MATRIX = RNG.normal(size=(2, 3, 12)), RNG.normal(size=(12, 12))
ROUNDS = 3


def nudged(values, place=-1):
    changed = np.array(values)
    changed.flat[place] = changed.flat[place] * 1.001 + 1e-4
    return changed


def linear(y=Y, forward=MATRIX, transform=None, noise_variance=1.0, method=None, **noise):
    y = xr.DataArray(y, dims=("trial", "vector", "time"))
    problem = mmv.Problem(y, forward, transform, noise_variance, **noise)
    return lambda **options: mmv.solve(problem, method or mmv.IAS(), **options)


@pytest.fixture
def begin(monkeypatch, tmp_path):
    """Leaves a store with one problem done and one begun, or with both done."""
    monkeypatch.setattr(resources, "cores", lambda: 1)
    step, store = Shard.local_step, tmp_path / "out.zarr"

    def stopping(shard, number, shared):
        if (shard.job.entry, number) == (1, ROUNDS - 1):
            raise KeyboardInterrupt
        return step(shard, number, shared)

    def begin(run, finished=False):
        with monkeypatch.context() as patch:
            if finished:
                resume(run, store)
            else:
                patch.setattr(Shard, "local_step", stopping)
                with pytest.raises(KeyboardInterrupt):
                    resume(run, store)
        return store

    return begin


def resume(run, store):
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        return run(store=store, resume=True, checkpoint_seconds=0, tolerance=0, max_rounds=ROUNDS)


def assert_refused(run, store, message):
    before = files(store)
    with pytest.raises(mmv.InputError, match=message):
        resume(run, store)
    assert files(store) == before


def running_sum(factor):
    return ops.Function(lambda x: x.cumsum() * factor, 12)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"y": nudged(Y)}, "a change in the data of trial=1"),
        ({}, {"forward": nudged(MATRIX)}, r"forward\.matrix differs"),
        ({}, {"forward": [MATRIX, MATRIX, nudged(MATRIX)]}, "forward"),
        ({}, {"transform": ops.Difference(12)}, r'transform\.kind was "identity" and is "diff'),
        ({}, {"noise_variance": [1.0, 1.0, 1.1]}, "noise_variance differs"),
        ({}, {"noise_variance": None}, "noise_variance differs"),
        ({}, {"method": mmv.IAS(beta=2.0)}, r"method\.beta was null and is 2\.0"),
        ({}, {"method": mmv.GSBL()}, r'method\.kind was "IAS" and is "GSBL"'),
        *[
            ({name: np.eye(size)}, {name: nudged(np.eye(size))}, f"{name} differs")
            for name, size in [("noise_covariance", 12), ("vector_covariance", 3)]
        ],
        *[
            ({"forward": one}, {"forward": other}, message)
            for one, other, message in [
                (ops.DCT(np.arange(12) < 9), ops.DCT(np.arange(12) < 8), r"forward\.mask"),
                (ops.Convolution([1, 2], 12), ops.Convolution([1, 2.001], 12), r"forward\."),
                (running_sum(1), running_sum(1 + 1e-7), "forward acts differently"),
                (aslinearoperator(MATRIX), aslinearoperator(nudged(MATRIX)), r"forward\."),
            ]
        ],
    ],
)
def test_a_changed_input_of_a_problem_is_named(before, after, message, begin):
    store = begin(linear(**before))
    assert_refused(linear(**after), store, message)
    assert np.isfinite(resume(linear(**before), store)["x"]).all()


def cartesian():
    scan = xr.concat([mmv.mri.example_scan(32, 2, 2, seed=seed) for seed in (0, 1)], "slice")
    scan["mask"] = (scan["kspace"] != 0).any("coil")
    scan["maps"] = ("slice", "coil", "ky", "kx"), np.ones((2, 2, 32, 32), "c8")
    scan["calibration"] = scan["kspace"].copy()
    scan["noise_covariance"] = (("coil", "coil_"), np.eye(2, dtype="c8"))
    return scan.drop_vars("truth")


def scattered():
    dims = ("slice", "coil", "shot", "sample")
    kspace = np.random.default_rng(0).normal(size=(2, 1, 8, 16)).astype("c8")
    trajectory = np.random.default_rng(1).uniform(-0.5, 0.5, (2, 8, 16, 2)).astype("f4")
    variables = {"kspace": (dims, kspace), "trajectory": ((dims[0], *dims[2:], "axis"), trajectory)}
    return xr.Dataset(variables, attrs={"recon_shape": [8, 8]})


@pytest.mark.filterwarnings("ignore::mmvdist.errors.InputWarning")
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("make", [cartesian, scattered])
@pytest.mark.filterwarnings("ignore:the result is not reliable")  # any inputs will do
def test_a_changed_input_of_a_later_slice_is_named(make, finished, begin):
    def run(scan):
        return lambda **options: mmv.mri.reconstruct(scan, maps=scan.get("maps"), **options)

    scan = make()
    store = begin(run(scan), finished)
    for name, variable in scan.items():
        values = variable.values.copy()
        last = np.flatnonzero(values)[-1]
        values.flat[last] = 0 if name == "mask" else values.flat[last] * 0.99
        changed = scan.assign({name: variable.copy(data=values)})
        named = "data" if name == "kspace" else name
        where = "" if finished or name == "noise_covariance" else ".* of slice=1"
        assert_refused(run(changed), store, rf"\(.*{named}{where}")
    assert np.isfinite(resume(run(scan), store)["image"]).all()


def test_the_record_is_plain_json_with_kinds_and_hashes(begin):
    run = linear(transform=ops.Difference(12, 2), method=mmv.IAS(r=-1, beta=1.5))
    store = begin(run)
    begun = json.loads((store / "_unfinished" / "run.json").read_text())
    record = json.loads(resume(run, store).attrs["mmvdist_run"])
    assert record.pop("written")["x"] == [[0, 2]] and "converged" in record.pop("tables")
    assert record == begun | {"inputs": {"data": record["inputs"]["data"]}}
    settings = record["settings"]
    assert settings["method"].items() >= {"kind": "IAS", "r": -1, "beta": 1.5}.items()
    assert settings["transform"][0].items() >= {"kind": "difference", "order": 2}.items()
    assert "float64 array (12, 12) with sha256" in settings["forward"][0]["matrix"]
    assert (settings["max_rounds"], record["state_version"]) == (ROUNDS, 1)
    assert mmv.__version__ not in json.dumps(record)


def test_a_renamed_class_keeps_its_kind():
    class Renamed(mmv.IAS, kind="IAS"):
        pass

    assert not list(differences(describe(mmv.IAS()), describe(Renamed())))


def test_the_record_holds_no_address():
    class Plain:
        def __init__(self, value):
            self.value = value

    def given(value):
        return describe([Plain(value), lambda x: x, running_sum(1)])

    assert given(1) == given(1) != given(2)
    assert "0x" not in json.dumps(given(1))


def test_the_hash_of_the_data_follows_their_order_and_not_the_workers(client, tmp_path):
    def data_hash(y, name, **options):
        result = mmv.solve(
            mmv.Problem(y, None, None, 1), mmv.IAS(), store=tmp_path / name, **options
        )
        return json.loads(result.attrs["mmvdist_run"])["inputs"]["data"]

    assert data_hash(Y[0], "a") == data_hash(Y[0], "b", client=client) != data_hash(Y[0, ::-1], "c")

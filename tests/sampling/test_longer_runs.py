"""A run that is extended equals one that was so long from the start."""

import numpy as np
import pytest
import xarray as xr
from numpyro.distributions import LogNormal

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine import loop
from mmvdist.sampling.chains import observations

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")

PRIOR = mmv.GeneralizedGamma(r=-1, beta=1, vartheta=1e-4)


@pytest.fixture(params=["small", "banded", "split", "scan"])
def sample(request, steps, large):
    if request.param == "scan":
        scan = mmv.mri.example_scan(32, 4, 2)
        return lambda **run: mmv.mri.sample(scan, chains=2, warmup=2, **run)
    problem, prior = mmv.Problem(*steps), PRIOR
    if request.param == "banded":
        problem = mmv.Problem(large[0], transform=ops.Difference(1100), noise_model="student")
        prior = mmv.GeneralizedGamma(vartheta=LogNormal(-4.0, 1.0))
    if request.param == "split":
        problem = large[1]
    return lambda **run: mmv.sample(problem, prior, chains=2, warmup=2, **run)


def assert_same(tree, expected, rtol=1e-6):
    assert set(tree.children) == set(expected.children)
    for node in expected.subtree:
        xr.testing.assert_allclose(tree[node.path].dataset, node.dataset, rtol, atol=rtol / 100)
    assert tree.attrs["draws"] == expected.attrs["draws"]
    assert tree.attrs["worst_rhat"] == pytest.approx(expected.attrs["worst_rhat"], 100 * rtol)


def test_also_if_the_extension_is_interrupted(sample, tmp_path, monkeypatch):
    stored = {"store": tmp_path / "p.zarr", "resume": True}
    sample(draws=9, thin=2, **stored)
    take_round, rounds = loop._Loop._round, []

    def noted(self, stage):
        rounds.append(self.position.round)
        return take_round(self, stage)

    def interrupted(self, stage):
        record = noted(self, stage)
        if len(rounds) >= 2:
            raise KeyboardInterrupt
        return record

    monkeypatch.setattr(loop._Loop, "_round", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sample(draws=20, checkpoint_seconds=0, **stored)
    monkeypatch.setattr(loop._Loop, "_round", noted)
    with pytest.raises(mmv.InputError, match="unfinished"):
        mmv.sampling.open_posterior(stored["store"])
    extended = sample(draws=20, **stored)
    assert 0 not in rounds  # no chain has started again
    assert_same(extended, sample(draws=20, thin=2))
    assert "posterior" in xr.open_datatree(stored["store"], engine="zarr", consolidated=False)


def test_on_workers(large, client, tmp_path):
    scan, stored = mmv.mri.example_scan(32, 4, 2), {"resume": True, "client": client}
    for name, sample in {
        "split": lambda **run: mmv.sample(large[1], PRIOR, chains=1, warmup=2, thin=1, **run),
        "scan": lambda **run: mmv.mri.sample(scan, chains=2, warmup=2, thin=1, **run),
    }.items():
        sample(draws=5, store=tmp_path / name, **stored)
        extended, whole = (
            sample(draws=10, store=tmp_path / name, **stored),
            sample(draws=10, client=client),
        )
        assert_same(extended, whole, rtol=1e-4)


def test_other_data_and_fewer_draws_are_refused_and_lose_nothing(steps, tmp_path):
    y, *rest = steps
    run = {"chains": 1, "warmup": 2, "store": tmp_path / "p.zarr", "resume": True}
    first = mmv.sample(mmv.Problem(*steps), PRIOR, draws=10, **run)["posterior/x"].values
    with pytest.raises(mmv.InputError, match="a change in the data"):
        mmv.sample(mmv.Problem(y + 1e-3, *rest), PRIOR, draws=20, **run)
    with pytest.raises(mmv.InputError, match="draws was 10 and is 8"):
        mmv.sample(mmv.Problem(*steps), PRIOR, draws=8, **run)
    np.testing.assert_array_equal(mmv.sampling.open_posterior(run["store"])["posterior/x"], first)


def test_new_data_that_no_longer_fit_are_left_out(steps, tmp_path, monkeypatch):
    monkeypatch.setattr(observations, "MOST_NUMBERS", 15 * steps[0].size)
    run = {"chains": 1, "warmup": 2, "store": tmp_path / "p.zarr", "resume": True}
    assert "posterior_predictive" in mmv.sample(mmv.Problem(*steps), PRIOR, draws=10, **run)
    assert "posterior_predictive" not in mmv.sample(mmv.Problem(*steps), PRIOR, draws=20, **run)

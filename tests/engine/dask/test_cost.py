"""The engine uses the workers that pay, and bundles quick problems."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.engine.dask import bundles
from mmvdist.engine.dask.cost import WHOLE, BetterPlan, Costs, Stopwatch
from tests.engine import workloads

pytestmark = [
    pytest.mark.real_costs,
    pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning"),
]


@given(st.integers(1, 300), st.floats(1e-5, 1), st.floats(1e2, 1e7))
def test_more_workers_on_offer_never_lengthen_a_split_round(vectors, step, size):
    costs = Costs(vectors, step, size)
    plans = [costs.best(1, most) for most in range(1, vectors + 1, 7)]
    seconds = [costs.seconds(plan) for plan in plans if plan != WHOLE]
    assert seconds == sorted(seconds, reverse=True)
    # No worker is used that does not shrink the largest shard.
    assert all(math.ceil(vectors / n) < math.ceil(vectors / (n - 1)) for n in plans if n > 1)


def test_slow_links_make_a_run_leave_workers_but_only_once_that_has_cost_enough():
    stopwatch = Stopwatch(Costs(32, 0.1, 1e4), 32, (1, 32))
    stopwatch.round(5.0, 5.0)
    stopwatch.invested = 5.0
    for _ in range(4):
        stopwatch.round(0.01, 1.0)
    with pytest.raises(BetterPlan) as better:
        for _ in range(10):
            stopwatch.round(0.01, 1.0)
    assert better.value.costs.best(1, 32) <= 4


def test_a_small_problem_stays_on_one_worker_unless_its_rounds_prove_slow(site):
    problem = workloads.problem(workloads.signals(1, 4, 40)[0])
    options = {"tolerance": 0, "max_rounds": 30}
    with site.cluster() as client:
        site.worker(), site.worker()
        client.wait_for_workers(2)
        quick = mmv.solve(problem, mmv.IAS(), client=client, **options)
        assert [vectors for *_, vectors in site.steps()] == [4] * 30
        slow = mmv.solve(problem, workloads.Slow(), client=client, **options)
    assert site.steps()[-1][-1] == 2
    assert workloads.error(slow["x"], quick["x"]) < 1e-9


def test_quick_problems_go_in_bundles_and_a_bad_one_fails_alone(client, monkeypatch):
    sizes, submit = [], bundles.Bundles._submit
    monkeypatch.setattr(
        bundles.Bundles, "_submit", lambda self, jobs: (sizes.append(len(jobs)), submit(self, jobs))
    )
    y = workloads.signals(120, 2, 20)
    expected = workloads.solve(y, 2)["x"].values
    y[70], expected[70] = 0 * y[70] + np.inf, np.nan
    with pytest.raises(mmv.RunError, match="trial=70") as error:
        workloads.solve(y.chunk(trial=1), 2, client=client)
    assert sum(sizes) == 120 and max(sizes) > 3
    np.testing.assert_allclose(error.value.result["x"], expected, atol=1e-9)

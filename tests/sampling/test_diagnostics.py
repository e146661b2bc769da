"""The verdict on chains, for draws whose faults are known."""

import numpy as np
import xarray as xr

from mmvdist.sampling import diagnostics
from mmvdist.sampling.plan import Plan

PLAN = Plan(chains=4, draws=100, warmup=0, thin=1, seed=0, batch=())


def judged(draws):
    result = xr.Dataset({"posterior/x": (("chain", "draw", "row", "column"), draws)})
    summary = diagnostics.summarise(result, PLAN)
    return diagnostics.verdict(result, PLAN, summary, summary).assign_attrs(method="Gibbs"), summary


def test_one_stuck_pixel_among_thousands_fails_the_run_and_is_named():
    draws = np.random.default_rng(0).normal(size=(4, 100, 50, 50))
    assert judged(draws)[0]["converged"]
    draws[2, :, 17, 31] += 8
    verdict, summary = judged(draws)
    assert not verdict["converged"]
    assert verdict.attrs["worst_rhat"] == summary["x_rhat"].max() > 1.4
    assert "x[row=17, column=31]" in diagnostics.complaints(verdict)[0]


def test_what_is_known_has_nothing_to_mix():
    draws = np.random.default_rng(0).normal(size=(4, 100, 2, 2))
    draws[..., 0, 0], draws[..., 0, 1] = 3.0, np.nan
    verdict, summary = judged(draws)
    assert verdict["converged"]
    assert summary["x_mean"][0, 0] == 3

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist import operators as ops

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")
PLAIN = mmv.Evidence(select=False)


def sparse_problem(seed):
    rng = np.random.default_rng(seed)
    forward, x = rng.standard_normal((20, 30)) / 20**0.5, np.zeros((3, 30))
    x[:, :5] = rng.standard_normal((3, 5))
    return x @ forward.T + 0.1 * rng.standard_normal((3, 20)), forward


def negative_log_evidence(y, forward, theta, noise):
    covariance = forward * theta @ forward.T + noise * np.eye(len(forward))
    return (
        len(y) * np.linalg.slogdet(covariance)[1] + np.sum(y.T * np.linalg.solve(covariance, y.T))
    ) / 2


def after(rounds, y, forward, method=PLAIN, noise=None):
    return mmv.solve(mmv.Problem(y, forward, None, noise), method, max_rounds=rounds, tolerance=0)


@given(st.integers(0, 1000), st.sampled_from([None, 0.01]))
def test_the_marginal_likelihood_never_falls(seed, noise):
    objective = after(30, *sparse_problem(seed), noise=noise)["objective"].values
    assert (np.diff(objective) < 1e-9).all()


def test_the_objective_is_the_marginal_likelihood_up_to_a_constant():
    y, forward = sparse_problem(0)
    results = [after(rounds, y, forward) for rounds in (1, 2, 3, 4, 5)]
    dense = [
        negative_log_evidence(y, forward, r["theta"].values, r.attrs["noise_variance"])
        for r in results[:-1]
    ]
    np.testing.assert_allclose(np.diff(results[-1]["objective"][1:]), np.diff(dense), rtol=1e-6)


def test_probes_approach_the_exact_variances():
    y, forward = sparse_problem(0)
    exact = after(10, y, forward, noise=0.01)["theta"].values
    thetas = [after(10, y, forward, mmv.Evidence(n), 0.01)["theta"].values for n in (4, 64, 1024)]
    gaps = [np.sqrt(np.mean(np.log(theta / exact) ** 2)) for theta in thetas]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]
    assert gaps[2] < 0.1


def test_smoothing_and_gain_act_on_the_em_update():
    y = np.random.default_rng(0).standard_normal((3, 30))
    method = mmv.Evidence(smoothing=1, gain=1.5)
    before, theta = (after(n, y, None, method, 0.5)["theta"].values for n in (2, 3))
    shrink = before / (before + 0.5)
    plain = np.mean((shrink * y) ** 2, 0) + 0.5 * shrink
    np.testing.assert_allclose(theta, (np.roll(plain, 1) + 2 * plain + np.roll(plain, -1)) / 6)


def test_bad_settings_are_refused():
    with pytest.raises(mmv.InputError, match="smoothing"):
        mmv.Evidence(smoothing=-1)
    problem = mmv.Problem(np.eye(3, 30), transform=ops.Difference(30))
    with pytest.raises(mmv.InputError, match="UndecimatedWavelet"):
        mmv.solve(problem, mmv.Evidence(smoothing=1))


@pytest.mark.parametrize("false", [np.False_, 0])
def test_any_false_value_switches_the_selection_off(false):
    assert not after(2, *sparse_problem(0), mmv.Evidence(select=false), 0.01).attrs["select"]

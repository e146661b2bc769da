import cvxpy as cp
import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine.storage import checkpoints
from tests.methods.convex_cases import (
    FORWARDS,
    SIGMA,
    SIGNAL,
    SIZE,
    TRANSFORM,
    R,
    error,
    measure,
    minimum,
)

SIGNALS = np.tile(SIGNAL, (5, 1))
SIGNALS[0, 20:] += 1
SIGNALS[3, :5] -= 2
Y, HONEST = measure(SIGNALS), [False, True, True, False, True]


def solve(method, y=Y, noise_variance=SIGMA**2, **options):
    return mmv.solve(mmv.Problem(y, FORWARDS, TRANSFORM, noise_variance), method, **options)


@pytest.mark.parametrize(
    ("method", "phase"),
    [
        (mmv.VBJS(), 1),
        (mmv.VBJS(), 1 + 1j),
        (mmv.VBJS(mu=3, rule="reciprocal", epsilon=0.02), 1),
        (mmv.VBJS(2), 1),
        (mmv.VBJS(2, mu=1, rule="reciprocal"), 1),
        (mmv.VBJS(pool=True), 1),
        (mmv.VBJS(2, pool=True, mu=0.5), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # CVXPY says so of its own
def test_the_weighted_solve_reaches_the_optimum(method, phase):
    y = measure(SIGNALS * phase)
    result, x = solve(method, y), cp.Variable(SIZE, complex=phase != 1)
    used = np.flatnonzero(result["agrees"]) if method.pool else [int(result["chosen"])]
    misfit = sum(cp.sum_squares(FORWARDS[i] @ x - y[i]) for i in used)
    penalty = result["weights"].values @ cp.abs(R @ x) ** method.p / method.p
    assert error(result["x"], minimum(penalty + result.attrs["mu"] * misfit / 2, x)) < 1e-4
    assert method.mu in (None, result.attrs["mu"])


def test_each_step_is_the_papers():
    first = [0.2, 0.5, 1, 0.3, 0.7]
    result, separate = solve(mmv.VBJS(weight=first), tolerance=1e-8), []
    for forward, y, weight in zip(FORWARDS, Y, first, strict=True):
        x = cp.Variable(SIZE)
        separate.append(minimum(cp.sum_squares(forward @ x - y) / 2 + weight * cp.norm1(R @ x), x))
    assert error(result["x_separate"], separate) < 1e-4
    edges = separate @ R.T
    variance, normalised = edges.var(0), (abs(edges) / abs(edges).max(1, keepdims=True)).mean(0)
    scale = np.where(normalised > 0.1, 1 / normalised.sum(), normalised.sum())
    assert error(result["weights"], scale * (1 - variance / variance.max())) < 1e-3
    distance = np.linalg.norm(np.array(separate)[:, None] - separate, axis=2)
    assert error(result["distance"], distance) < 1e-3
    assert result["chosen"] in np.unravel_index((distance + 99 * np.eye(5)).argmin(), (5, 5))
    other = solve(mmv.VBJS(weight=first, rule="reciprocal", epsilon=0.01), tolerance=1e-8)
    assert error(other["weights"], 1 / (variance + 0.01)) < 1e-3


@pytest.mark.parametrize("noise_variance", [SIGMA**2, None])
def test_finds_the_false_vectors(noise_variance):
    result = solve(mmv.VBJS(), Y, noise_variance)
    assert list(result["agrees"]) == HONEST
    assert result["x"].dims == ("position",)
    assert error(result["x"], SIGNAL) < 0.0081


def test_pooling_helps_on_average():
    draws = [measure(SIGNALS, seed=seed) for seed in range(6)]
    one, pooled = (
        np.mean([error(solve(mmv.VBJS(pool=pool), y)["x"], SIGNAL) for y in draws])
        for pool in (False, True)
    )
    assert pooled < 0.82 * one


def test_the_default_mu_does_not_flatten_what_the_data_show():
    y = measure(SIGNAL + np.sin(np.arange(SIZE) / 3))
    result = solve(mmv.VBJS(), y)
    best = int(result["chosen"])
    assert np.mean((FORWARDS[best] @ result["x"].values - y[best]) ** 2) < 2.5 * SIGMA**2


def test_dead_sensors_do_not_vouch_for_each_other():
    result = solve(mmv.VBJS(), Y * np.array(HONEST)[:, None])
    assert list(result["agrees"]) == HONEST
    assert error(result["x"], SIGNAL) < 0.0112


def test_pooling_is_the_same_across_workers(client):
    here, there = (solve(mmv.VBJS(pool=True), client=c) for c in (None, client))
    xr.testing.assert_allclose(here.drop_vars("seconds"), there.drop_vars("seconds"), atol=1e-8)


@pytest.mark.parametrize("pool", [False, True])
def test_resumes_within_the_weighted_solve(pool, tmp_path, monkeypatch):
    method, save = mmv.VBJS(pool=pool), checkpoints.save

    def save_and_stop(folder, position, shared):
        save(folder, position, shared)
        if len(position.status.history) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        solve(method, store=tmp_path / "out", checkpoint_seconds=0)
    resumed = solve(method, store=tmp_path / "out", resume=True)
    xr.testing.assert_allclose(resumed.drop_vars("seconds"), solve(method).drop_vars("seconds"))


def test_a_complex_image_from_fourier_samples_in_single_precision():
    rng, images = np.random.default_rng(0), np.zeros((4, 36, 32), complex)
    images[:, 8:25, 10:22] = 2 + 1j
    images[2, 27:33, 3:9] = 2
    mask = rng.random((36, 32)) < 0.5
    mask[16:21, 14:19] = True
    forward, noise = ops.Fourier(mask), rng.normal(size=(4, 36, 32, 2)) @ [0.05, 0.05j]
    y = ([forward @ image for image in images] + noise).astype("c8")
    problem = mmv.Problem(y, forward, ops.PolynomialAnnihilation((36, 32)), 0.05**2)
    result = mmv.solve(problem, mmv.VBJS())
    assert result["x"].dtype == np.complex64
    assert result["suspicion"].argmax("vector") == 2
    assert error(result["x"], images[0]) < 0.35 * error(result["x_separate"][0], images[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmv.VBJS(3), "p is one of"),
        (lambda: mmv.VBJS(rule="3.6"), "rule is one of"),
        (lambda: mmv.VBJS(threshold=1), "fraction"),
        (lambda: mmv.VBJS(weight=[1, -1]), "weight must be a positive"),
        (lambda: solve(mmv.VBJS(weight=[1, 2])), "each of the 5"),
        (lambda: mmv.solve(mmv.Problem(Y[:1]), mmv.VBJS()), "at least two"),
        (lambda: mmv.solve(mmv.Problem(Y, vector_covariance=np.eye(5)), mmv.VBJS()), "alone"),
        (
            lambda: mmv.solve(mmv.Problem(Y[:2], FORWARDS[0], [R, 2 * R], 1), mmv.VBJS(pool=True)),
            "one transform",
        ),
    ],
)
def test_refuses(call, message):
    with pytest.raises(mmv.InputError, match=message):
        call()

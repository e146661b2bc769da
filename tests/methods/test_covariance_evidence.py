import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.linalg import layout
from mmvdist.methods.evidence.shrinkage import shrunk

LEARN = mmv.Evidence(group_covariance="learn")


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def correlated(correlation, seed):
    """Four vectors with 12 rows of 125 in use, as in Zhang and Rao (2011)."""
    rng, x = np.random.default_rng(seed), np.zeros((4, 125))
    root = np.linalg.cholesky(scipy.linalg.toeplitz(correlation ** np.arange(4)))
    x[:, rng.choice(125, 12, False)] = root @ rng.normal(size=(4, 12))
    forward = rng.normal(size=(25, 125)) / 5
    y = x @ forward.T + 0.02 * rng.normal(size=(4, 25))
    return mmv.Problem(y, forward, noise_variance=0.02**2), x


def mean_errors(correlation):
    draws = [correlated(correlation, seed) for seed in range(10, 16)]
    return [
        np.mean([error(mmv.solve(problem, method, tolerance=1e-3)["x"], x) for problem, x in draws])
        for method in (LEARN, mmv.Evidence())
    ]


@pytest.mark.filterwarnings("ignore:the result is not reliable")  # so many rows
def test_it_wins_on_vectors_that_are_alike_and_costs_little_on_others():
    learned, plain = mean_errors(0.99)
    assert learned < 0.53 * plain
    learned, plain = mean_errors(0.0)
    assert learned < 1.03 * plain


@pytest.mark.parametrize("own_operators", [False, True], ids=["rotated", "stacked"])
def test_x_and_std_are_the_posterior_under_the_covariance_that_it_reports(own_operators):
    rng, true = np.random.default_rng(0), np.array([[1, 0.9j], [-0.9j, 1]])

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j]

    x = np.linalg.cholesky(true) @ normal(2, 60) * (np.arange(60) < 40)
    forwards = [normal(70, 60) / 12 for _ in range(2)] if own_operators else [normal(70, 60)] * 2
    levels = np.array([0.01, 0.02])
    y = np.array([f @ one for f, one in zip(forwards, x, strict=True)])
    y += levels[:, None] ** 0.5 * normal(2, 70)
    method = mmv.Evidence(group_covariance="learn", select=False)
    result = mmv.solve(mmv.Problem(y, forwards, None, levels), method, std=True, tolerance=1e-3)
    covariance = result["group_covariance"].values
    np.testing.assert_allclose(covariance, true, atol=0.15)

    white = scipy.linalg.block_diag(*(forwards / levels[:, None, None] ** 0.5))
    prior = np.kron(np.linalg.inv(covariance), np.diag(1 / result["theta"].values))
    posterior = np.linalg.inv(white.conj().T @ white + prior)
    mean = posterior @ white.conj().T @ (y / levels[:, None] ** 0.5).ravel()
    assert error(result["x"].values.ravel(), mean) < 3e-3
    np.testing.assert_allclose(result["std"].values.ravel(), posterior.diagonal().real ** 0.5, 1e-5)


@pytest.mark.filterwarnings("ignore:no rows were selected")
def test_large_problems_learn_it_from_probes(monkeypatch):
    monkeypatch.setattr(layout, "WIDEST", 0)  # or the identity would be banded
    rng, colour = np.random.default_rng(0), np.array([1, -1, 0.5])[:, None]
    x = (colour * rng.normal(size=1100) * (rng.random(1100) < 0.3)).astype("f4")
    y = x + 0.2 * rng.standard_normal(x.shape, "f4")
    learned, plain = (
        mmv.solve(mmv.Problem(y, noise_variance=0.04), method, tolerance=1e-3)["x"]
        for method in (LEARN, mmv.Evidence())
    )
    assert learned.dtype == np.float32
    assert error(learned, x) < 0.78 * error(plain, x)


@given(st.integers(0, 1000), st.integers(1, 8), st.integers(0, 20))
def test_the_shrunk_covariance_is_positive_with_a_mean_diagonal_of_one(seed, size, samples):
    rows = np.random.default_rng(seed).normal(size=(size, samples))
    covariance = shrunk(rows @ rows.T, samples)
    assert np.trace(covariance) == pytest.approx(size)
    assert np.linalg.eigvalsh(covariance)[0] > 1e-5


def test_other_words_are_refused():
    with pytest.raises(mmv.InputError, match="learn"):
        mmv.Evidence(group_covariance="auto")

"""Small problems, and their optima by cvxpy."""

import cvxpy as cp
import numpy as np

from mmvdist import operators as ops

SIZE, SIGMA = 32, 0.05
TRANSFORM = ops.PolynomialAnnihilation(SIZE, 2)
R = np.diff(np.eye(SIZE), 2, axis=0)
SIGNAL = np.where(np.arange(SIZE) < 12, np.linspace(0, 2, SIZE), -0.5)
FORWARDS = np.random.default_rng(0).normal(size=(5, 24, SIZE))


def measure(signals, forwards=FORWARDS, seed=1):
    signals = np.broadcast_to(signals, (len(forwards), SIZE))
    real, imaginary = SIGMA * np.random.default_rng(seed).normal(size=(2, *forwards.shape[:2]))
    noise = real + 1j * imaginary if np.iscomplexobj(signals) else real
    return np.einsum("lmn,ln->lm", forwards, signals) + noise


def minimum(objective, x):
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    return x.value


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)

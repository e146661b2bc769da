import jax
import numpy as np
import pytest

from mmvdist import operators as ops
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared


@jax.jit
def mean(group, weights):
    gaussian = Gaussian.of(group, weights)
    right = gaussian.data_term()
    return gaussian.solve(right, 0 * right, Accuracy(1e-12))


@pytest.mark.parametrize(
    ("direct", "real", "masks", "shape"),
    [
        (True, True, 3, (6, 7)),
        (True, False, 1, (6, 7)),
        (False, False, 1, (6, 7)),
        # Real signals take another way through the FFT if their first axis is even.
        *[(False, True, 3, shape) for shape in [(6, 7), (5, 6), (14,), (4, 3, 2)]],
    ],
)
def test_mean_solves_the_normal_equations(direct, real, masks, shape):
    rng = np.random.default_rng(0)
    forwards = [ops.Fourier(rng.random(shape) < 0.9) for _ in range(masks)] * (3 // masks)
    transform, y = ops.Difference(shape), rng.normal(size=(3, *shape, 2)) @ [1, 1j]
    weights, r = np.exp(3 * rng.normal(size=transform.out_shape)), transform.to_matrix()
    group = Group.of(y, forwards, transform, 0.1, real=real)
    with jax.enable_x64():
        if direct:
            group = Prepared.build(group, direct=True)
        x, residual = jax.device_get(mean(group, weights))
    for forward, data, found in zip(forwards, y, x, strict=True):
        f, part = forward.to_matrix(), np.real if real else np.asarray
        precision = part(f.conj().T @ f) / 0.1 + r.T * weights @ r
        expected = np.linalg.solve(precision, part(f.conj().T @ data.ravel()) / 0.1)
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-8)
    assert residual < 1e-11


@pytest.mark.parametrize("size", [1.0, 0.0])
def test_single_precision_survives_running_past_convergence(size):
    diagonal, right = np.linspace(1, 9, 20, dtype="f4"), np.full(20, size, "f4")
    system = System(lambda x: diagonal * x, lambda x: x)
    x, _ = conjugate_gradients(system, right, 0 * right, Accuracy(0, 999))
    np.testing.assert_allclose(x, right / diagonal, rtol=1e-5)

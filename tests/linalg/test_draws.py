import jax
import numpy as np
import pytest

from mmvdist import operators as ops
from mmvdist.linalg.cg import MAX_DRAW_STEPS
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import WhiteNoise


@jax.jit
def chain(group, weights, keys):
    """Each draw starts its solve from the one before, as in a Gibbs sampler."""
    gaussian = Gaussian.of(group, weights, 1.0)

    def one(x, key):
        x, steps = gaussian.draw(WhiteNoise.normal(group, key), x)
        return x, (x, steps)

    return jax.lax.scan(one, group.backproject(), keys)[1]


@pytest.mark.parametrize("noise", [1e-1, 1e-5])
def test_matrix_free_draws_have_the_exact_mean_and_covariance(noise):
    """With little noise, a solve stopped by its residual would miss the unmeasured directions."""
    rng, count = np.random.default_rng(0), 6000
    forward, transform = (
        ops.Fourier(rng.random((6, 5)) < 0.4 + np.eye(6, 5, -1)),
        ops.Difference((6, 5)),
    )
    y = (rng.normal(size=(1, 6, 5)) * forward.mask).astype(np.complex64)
    weights = np.exp(2 * rng.normal(size=transform.out_shape)).astype(np.float32)
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    x, steps = jax.device_get(chain(Group.of(y, forward, transform, noise), weights, keys))

    matrix, rows = forward.to_matrix(), transform.to_matrix()
    precision = matrix.conj().T @ matrix / noise + rows.T @ (weights[:, None] * rows)
    mean = np.linalg.solve(precision, matrix.conj().T @ y.ravel() / noise)
    white = (x.reshape(count, -1) - mean) @ np.linalg.cholesky(precision).conj()
    white = np.hstack([white.real, white.imag])
    assert abs(white.T @ white / count - np.eye(60)).max() < 5 * np.sqrt(2 / count)
    assert np.mean(white**2) == pytest.approx(1, abs=0.01)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.01
    assert steps.max() < MAX_DRAW_STEPS

import jax
import numpy as np
import pytest

from mmvdist import InputError
from mmvdist.engine import resources
from mmvdist.operators import NUFFT, Fourier, Sensitivities


def direct_sum(points, shape):
    pixels = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    return np.exp(-2j * np.pi * points @ pixels) / np.sqrt(pixels.shape[1])


def gap(found, expected):
    return np.linalg.norm(np.ravel(found) - expected.ravel()) / np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(301,), (33, 40), (5, 8, 7)])
def test_it_equals_the_direct_sum_in_single_precision(shape):
    rng = np.random.default_rng(0)
    points, weights = rng.uniform(-0.5, 0.5, (200, len(shape))).astype("f4"), rng.random(200)
    operator, matrix = NUFFT(points, shape, weights), weights[:, None] * direct_sum(points, shape)
    x = rng.standard_normal((*shape, 2), "f4").view("c8")[..., 0]
    y = matrix @ x.ravel()
    assert gap(operator @ x, y) < 1e-5
    assert gap(operator.H @ y.astype("c8"), matrix.conj().T @ y) < 1e-5
    assert gap(jax.jit(lambda a, x: a.gram()(x))(operator, x), matrix.conj().T @ y) < 1e-5


@pytest.mark.skipif(resources.cores() < 2, reason="that callback hangs on a CPU with one thread")
def test_the_callback_for_other_devices_gives_the_same(monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.5, 0.5, (30, 2)).astype("f4")
    images, operator = rng.standard_normal((3, 6, 7), "f4"), NUFFT(points, (6, 7))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    measure = jax.vmap(operator.forward)
    assert "pure_callback" in str(jax.make_jaxpr(measure)(images))
    expected = images.reshape(3, -1) @ direct_sum(points, (6, 7)).T
    assert gap(jax.jit(measure)(images), expected) < 1e-5


def test_on_a_grid_it_is_the_masked_fourier_transform():
    mask = np.random.default_rng(0).random((5, 6)) < 0.5
    points = np.stack(np.meshgrid(np.arange(-2, 3) / 5, np.arange(-3, 3) / 6, indexing="ij"), -1)
    operator = NUFFT(points, (5, 6), mask)
    np.testing.assert_allclose(operator.to_matrix(), Fourier(mask).to_matrix(), atol=1e-9)
    np.testing.assert_allclose(operator.nearest, np.fft.ifftshift(mask), atol=1e-9)


def test_sensitivities_weight_the_image_before_each_coil_samples_it():
    rng = np.random.default_rng(0)
    points, maps = rng.uniform(-0.5, 0.5, (9, 2)), rng.standard_normal((2, 3, 4, 10)).view(complex)
    expected = np.einsum("kp,scp->cksp", direct_sum(points, (4, 5)), maps.reshape(2, 3, 20))
    assert gap(Sensitivities(maps, NUFFT(points, (4, 5))).to_matrix(), expected) < 1e-9


@pytest.mark.parametrize(
    ("points", "words"), [(np.full((4, 2), 3.1), "cycles"), (np.zeros((4, 3)), "axis")]
)
def test_wrong_points_are_refused(points, words):
    with pytest.raises(InputError, match=words):
        NUFFT(points, (4, 5))

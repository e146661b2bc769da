import jax
import numpy as np
import pytest

from mmvdist.mri.encoding import CartesianSampling, PerCoil
from mmvdist.operators import Fourier, adjoint_error
from mmvdist.operators.framelet import Framelet, gradient_products, normal_of
from mmvdist.operators.real_imag import RealImag


def turned(shape, angle):
    normal = np.stack([np.cos(angle), np.sin(angle)])
    return Framelet(shape, shape[-2:]).turned(normal)


def test_the_adjoint_and_the_fused_gram_match_the_dense_matrix():
    rng = np.random.default_rng(0)
    frame = turned((2, 5, 7), rng.uniform(-2, 2, (5, 7)))
    assert adjoint_error(frame) < 1e-12
    matrix, weights, x = frame.to_matrix(), rng.random(frame.out_shape), rng.random((2, 5, 7))
    found = jax.jit(lambda frame, w, x: frame.weighted_gram(w)(x))(frame, weights, x)
    np.testing.assert_allclose(
        found.ravel(), matrix.T * weights.ravel() @ matrix @ x.ravel(), atol=1e-5
    )


@pytest.mark.parametrize("angle", [0.0, 0.5, -1.2])
def test_a_straight_ridge_has_no_derivative_along_itself(angle):
    y, x = np.indices((9, 9))
    ridge = (np.cos(angle) * x + np.sin(angle) * y + 5) ** 2
    normal = jax.jit(lambda x: normal_of(gradient_products(x)))(ridge)[:, 4, 4]
    np.testing.assert_allclose(normal, [np.cos(angle), np.sin(angle)], atol=1e-4)
    bands = (turned((9, 9), np.full((9, 9), angle)) @ ridge)[:, 4, 4]
    assert abs(bands[1:3]).min() > 0.1
    np.testing.assert_allclose(bands[3:], 0, atol=1e-9)


def test_lines_is_fourier_up_to_a_unitary_map():
    mask = np.broadcast_to([1, 0, 1, 1, 0, 0, 1], (4, 7)).astype(bool)
    kspace = np.random.default_rng(0).standard_normal((4, 14)).view(complex) * mask
    ours = CartesianSampling(mask)
    images = Fourier(mask).H @ kspace
    np.testing.assert_allclose(ours.H @ ours.arrange(images), images, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(ours.arrange(images)), np.linalg.norm(kspace))
    assert adjoint_error(RealImag(PerCoil(2, ours))) < 1e-12

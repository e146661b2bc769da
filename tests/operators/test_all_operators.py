"""What every operator must do. A new one joins by being listed."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from mmvdist import operators as ops
from mmvdist.operators.across import Mixed, SideBySide

rng = np.random.default_rng(0)
REAL = rng.normal(size=(5, 7))
COMPLEX = REAL + 1j * rng.normal(size=(5, 7))
MASK = rng.random((5, 6)) < 0.5


def every_other_sum(x):
    return jnp.cumsum(x)[::2]


def scaled_rows(gains):
    return COMPLEX[:2] * gains[:, None]


OPERATORS = {
    "identity": ops.Identity((3, 5)),
    "dense": ops.as_operator(COMPLEX),
    "sparse": ops.as_operator(scipy.sparse.csr_array(COMPLEX * (REAL > 0))),
    "scipy": ops.as_operator(aslinearoperator(COMPLEX)),
    "pylops": ops.as_operator(pylops.FirstDerivative((5, 3), axis=0)),
    "function": ops.Function(every_other_sum, 7),
    "complex function": ops.Function(jnp.fft.fft, 7),
    "fourier": ops.Fourier(MASK),
    "fourier, even": ops.Fourier(MASK.T),
    "fourier lines": ops.Fourier(np.broadcast_to(MASK[:, :1], (3, 5, 4))),
    "dct": ops.DCT(MASK),
    "convolution": ops.Convolution(COMPLEX[:2, :3], (5, 6)),
    "periodic convolution": ops.Convolution(REAL[0], 5, boundary="wrap"),
    "reflecting convolution": ops.Convolution(COMPLEX[:4, :3], (5, 6), boundary="reflect"),
    "difference": ops.Difference((3, 4, 5)),
    "third difference": ops.Difference((7, 2), 3),
    "wavelet": ops.Wavelet((5, 7), "db2", 2),
    "undecimated wavelet": ops.UndecimatedWavelet((5, 6)),
    "annihilation": ops.PolynomialAnnihilation((7, 5), order=3),
    "nufft": ops.NUFFT(rng.uniform(-0.5, 0.5, (4, 7, 2)), (5, 6)),
    "sensitivities": ops.Sensitivities(
        rng.normal(size=(2, 3, 5, 6, 2)) @ [1, 1j], ops.Fourier(MASK)
    ),
    "stack": ops.Stack([ops.Difference((5, 6)), 0.5 * ops.Fourier(MASK)]),
    "parametric": ops.Parametric(scaled_rows, [1.0, 2.0], 0.5),
    "product": ops.as_operator(REAL) @ ops.Difference(8),
    "adjoint": (2j * ops.as_operator(COMPLEX)).H,
    "across": Mixed(SideBySide([ops.Difference(4)] * 2), COMPLEX[:2, :2], (3,)),
}
each_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def test_every_public_operator_is_listed():
    classes = {getattr(ops, name) for name in ops.__all__ if name[0].isupper()} - {ops.Operator}
    assert classes <= {type(operator) for operator in OPERATORS.values()}


@jax.jit
def products(operator, x, y, weights):
    return {
        "forward": operator.forward(x),
        "adjoint": operator.adjoint(y),
        "misfit": operator.misfit(x, y),
        "gram": operator.gram()(x),
        "real gram": operator.gram(real=True)(x.real),
        "weighted gram": operator.weighted_gram(weights)(x),
        "diagonal": jnp.broadcast_to(operator.diagonal(weights), operator.in_shape),
    }


@each_operator
def test_adjoint_and_grams_agree_with_the_dense_matrix(operator):
    rng, matrix = np.random.default_rng(1), operator.to_matrix()
    x, y = (rng.normal(size=(*s, 2)) @ [1, 1j] for s in (operator.in_shape, operator.out_shape))
    weights = rng.random(operator.out_shape) + 0.5
    gram, weighted = matrix.conj().T @ matrix, matrix.conj().T * weights.ravel() @ matrix
    expected = {
        "forward": matrix @ x.ravel(),
        "adjoint": matrix.conj().T @ y.ravel(),
        "misfit": np.linalg.norm(y.ravel() - matrix @ x.ravel()) ** 2,
        "gram": gram @ x.ravel(),
        "real gram": gram.real @ x.real.ravel(),
        "weighted gram": weighted @ x.ravel(),
    }
    with jax.enable_x64():
        found = jax.device_get(products(operator, x, y, weights))
    for name, value in expected.items():
        np.testing.assert_allclose(found[name].ravel(), value, atol=1e-5, err_msg=name)
    # It only preconditions, so its size is what counts.
    assert 0.1 < found["diagonal"].sum() / np.trace(weighted).real < 10
    assert operator.is_complex == np.iscomplexobj(matrix)


@each_operator
def test_known_kernel_and_unmeasured_rows_are_right(operator):
    matrix, kernel = operator.to_matrix(), operator.kernel()
    assert not matrix[~np.broadcast_to(operator.measured(), operator.out_shape).ravel()].any()
    if kernel is not None:
        size = math.prod(operator.in_shape)
        assert len(kernel) == size - np.linalg.matrix_rank(matrix)
        np.testing.assert_allclose(matrix @ kernel.reshape(-1, size).T, 0, atol=1e-10)


@each_operator
def test_pickles_whole_and_keeps_the_precision_of_its_input(operator):
    x = np.random.default_rng(2).normal(size=operator.in_shape)
    double, single = pickle.loads(pickle.dumps(operator)) @ x, operator @ x.astype("f4")
    np.testing.assert_array_equal(double, operator @ x)
    np.testing.assert_allclose(single, double, atol=1e-4)
    assert (double.real.dtype, single.real.dtype) == (np.float64, np.float32)

import jax
import numpy as np
import pytest

from mmvdist.linalg import krylov

rng = np.random.default_rng(0)
HALF = rng.normal(size=(12, 12, 2)) @ [1, 1j]
MATRICES = {
    "general": HALF @ HALF.conj().T + np.eye(12),
    "two eigenvalues": np.diag(np.repeat([1.0 + 0j, 7.0], 6)),
    "identity": np.eye(12, dtype=complex),
}


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64():
        yield


@jax.jit
def root(matrix):
    return krylov.inverse_root(lambda x: matrix @ x, matrix[0], 12)


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_all_steps_give_the_inverse_even_past_an_invariant_subspace(matrix):
    found = np.asarray(root(matrix))
    assert np.allclose(found.T @ found.conj(), np.linalg.inv(matrix), atol=1e-9)


def test_log_determinant_is_exact_for_a_diagonal_and_errs_upwards():
    diagonal = np.geomspace(1e-2, 1e2, 500)
    few, many = (
        jax.jit(lambda d, steps=steps: krylov.log_determinant(lambda x: d * x, d, steps))(diagonal)
        for steps in (10, 200)
    )
    assert few > many == pytest.approx(np.log(diagonal).sum(), abs=0.5)

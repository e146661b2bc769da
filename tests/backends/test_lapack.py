"""No batch of matrices reaches LAPACK, where problems that run side by side could deadlock."""

import re
from pathlib import Path

import jax
import numpy as np

import mmvdist
from mmvdist.backends import lapack
from mmvdist.mri.fitting import least_squares


def test_a_batch_is_factored_and_solved_one_matrix_at_a_time():
    roots = np.random.default_rng(0).normal(size=(3, 5, 9)).astype(np.float32)
    matrices, right = roots @ roots.mT, roots[..., :2]
    solve = jax.jit(jax.vmap(lambda a, b: lapack.cholesky_solve(lapack.cholesky(a), b)))
    np.testing.assert_allclose(solve(matrices, right), np.linalg.solve(matrices, right), atol=1e-4)
    calls = [line for line in solve.lower(matrices, right).as_text().splitlines() if "@lap" in line]
    assert calls
    assert not any("3x5x" in call for call in calls)


def test_no_other_module_calls_lapack_through_jax():
    pattern = re.compile(r"jnp\.linalg\.(?!norm)|jax\.scipy(\.| import )linalg|lax\.linalg")
    files = Path(mmvdist.__file__).parent.rglob("*.py")
    users = {file.name for file in files if pattern.search(file.read_text("utf-8"))}
    assert users == {"lapack.py"}


def test_the_fit_of_many_pixels_factors_nothing():
    def line(parameters, _known, times):
        return parameters[0] + parameters[1] * times

    pixels = np.zeros((4, 2)), np.zeros((4, 0)), np.ones((4, 3))
    program = least_squares._of_block.lower(line, np.arange(3.0), *pixels, 5).as_text()
    assert "while" in program and "@lap" not in program

"""Faults in a problem's operators that would give a wrong answer without a word."""

import math

import numpy as np

from mmvdist.arrays import DENSE_LIMIT, signs
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, apply_each
from mmvdist.operators.conversion import adjoint_error


def check_finite(y: np.ndarray, vector: int, skipna: bool) -> None:
    if np.isinf(y).any() or (not skipna and np.isnan(y).any()):
        raise InputError(
            f"vector {vector} of y holds NaN or infinity: replace those entries, or give "
            "skipna=True if NaN means not measured; if y is stored, check that none of its chunks "
            "is missing"
        )


def check_adjoint(operator: Operator, name: str) -> None:
    if operator._runs_users_code and not (error := adjoint_error(operator)) < 1e-3:
        raise InputError(
            f"{name} fails the adjoint test (relative error {error:.2g}): it must be linear, and "
            "its rmatvec or adjoint must be the conjugate transpose; see operators.adjoint_error"
        )


def check_common_kernel(forward: Operator, basis: np.ndarray, real: bool, name: str) -> None:
    """Condition (3.6): the data must see every signal in `basis`, the transform's `kernel`."""
    if not len(basis):
        return
    seen = apply_each(forward, basis).reshape(len(basis), -1)
    if real:
        seen = np.hstack([seen.real, seen.imag])
    if np.linalg.matrix_rank(seen.T, tol=1e-8 * forward.gain()) < len(basis):
        raise InputError(
            f"{name} and the transform map a common signal to zero (a constant, say), so the "
            "solution is not unique: measure that signal (the centre of k-space, for differences), "
            "or stack a small multiple of the identity on the transform"
        )


def kernel(transform: Operator) -> np.ndarray:
    """Orthonormal signals that `transform` maps to zero.

    They span its null space if the transform knows that space or is small. Otherwise only the usual
    culprit, a constant, is tried.
    """
    shape, size = transform.in_shape, math.prod(transform.in_shape)
    basis = transform.kernel()
    if basis is None and size <= DENSE_LIMIT:
        from scipy.linalg import null_space

        basis = null_space(np.linalg.qr(transform.to_matrix(), mode="r")).T
    elif basis is None:
        of_constant = np.linalg.norm(transform @ np.ones(shape))
        of_noise = np.linalg.norm(transform @ signs(shape))
        basis = np.ones((1, size)) if of_constant <= 1e-7 * of_noise else np.empty((0, size))
    return np.linalg.qr(basis.reshape(-1, size).T)[0].T.reshape(-1, *shape)

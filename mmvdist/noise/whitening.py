"""Whiteners: matrices W that make the correlated noise within one vector white.

W takes the flattened vector. It has a row for each measured entry, or fewer if the covariance is
singular, and its columns for the other entries are zero.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import null_space

from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.parameters import as_numbers

ROUNDING = 1e-5  # of a correlation matrix in single precision
DIGITS = 9  # significant ones, up to which a matrix counts as rounded
APART = 100.0  # the least eigenvalue that counts, over the largest that does not
STRAY = 0.01  # of the data's size: less than this in a covariance's null space is their rounding


def whitener_of(covariance: Any, forward: Operator) -> np.ndarray:
    """The whitener for a `covariance` of all entries of a vector, or of just the measured ones."""
    dense = covariance.toarray() if hasattr(covariance, "toarray") else covariance
    matrix = as_numbers(dense, "noise_covariance")
    measured = np.broadcast_to(forward.measured(), forward.out_shape).ravel()
    count = int(measured.sum())
    if matrix.shape == (measured.size,) * 2:
        matrix = matrix[np.ix_(measured, measured)]
    if matrix.shape != (count, count):
        raise InputError(
            f"noise_covariance has shape {matrix.shape} for a vector of {count} measurements: "
            f"it must be {(count, count)}"
        )
    root = left_inverse_root(matrix, "noise_covariance")
    whitener = np.zeros((len(root), measured.size), root.dtype)
    whitener[:, measured] = root
    return whitener


def restricted(whitener: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The whitener of the same noise, if only the entries in `mask` are measured.

    It keeps those combinations of its rows in which the missing entries have no part.
    """
    missing = whitener[:, whitener.any(0) & ~mask.ravel()]
    if not missing.size:
        return whitener
    free = null_space((missing / np.linalg.norm(missing, axis=0)).conj().T)
    return free.conj().T @ whitener * mask.ravel()


def left_inverse_root(covariance: np.ndarray, name: str) -> np.ndarray:
    """W with W C Wᴴ = I. If C is singular, W has fewer rows, and ignores C's null space."""
    deviations = np.sqrt(abs(covariance.diagonal()).astype(float))
    deviations[deviations == 0] = 1
    correlation = covariance / np.outer(deviations, deviations)
    if not (silent := _nullity(correlation, _is_rounded(covariance))):
        return inverse_root(covariance, name)
    values, basis = np.linalg.eigh(correlation)
    root = deviations[:, None] * basis[:, silent:] * np.sqrt(values[silent:])
    orthogonal, triangular = np.linalg.qr(root)
    return np.linalg.solve(triangular, orthogonal.conj().T)


def _is_rounded(matrix: np.ndarray) -> bool:
    """Whether it has been through single precision, or through a text file with few digits."""
    sizes = abs(matrix.real[matrix.real != 0]).astype(float)
    digits = sizes * 10 ** (DIGITS - np.ceil(np.log10(sizes)))
    is_short = np.allclose(digits, digits.round(), rtol=0, atol=1e-3)
    return is_short or np.array_equal(matrix, matrix.astype(np.complex64))


def _nullity(correlation: np.ndarray, is_rounded: bool) -> int:
    """How many eigenvalues are zero but for rounding, and stand well apart from the others."""
    if not np.allclose(correlation, correlation.conj().T, rtol=0, atol=ROUNDING):
        return 0
    values = np.linalg.eigvalsh(correlation)
    limit = ROUNDING if is_rounded or values[0] < 0 else ROUNDING**2
    count = int(np.sum(values < limit * values[-1]))
    is_apart = 0 < count < len(values) and values[count] > APART * abs(values[:count]).max()
    return count if is_apart else 0


def check_in_range(whitener: np.ndarray, data: np.ndarray, name: str) -> None:
    """Refuse `data`, as columns, that have a part where a singular covariance has no noise."""
    measured = whitener.any(0)
    if not (silent := measured.sum() - len(whitener)):
        return
    basis, data = np.linalg.qr(whitener[:, measured].conj().T)[0], data[measured]
    outside = np.linalg.norm(data - basis @ (basis.conj().T @ data)) / math.sqrt(silent)
    if outside > STRAY * np.linalg.norm(data) / math.sqrt(len(data)):
        raise InputError(
            f"{name} is singular, and y has a part where it allows no noise: give y the same "
            "reference as the noise had, or, if the covariance was estimated from few samples, "
            "add a little to its diagonal"
        )


def inverse_root(covariance: np.ndarray, name: str) -> np.ndarray:
    """W with W C Wᴴ = I, for a covariance C or a stack of them."""
    tolerance = 1e-5 * abs(covariance).max()
    try:
        if np.allclose(covariance, covariance.conj().mT, rtol=0, atol=tolerance):
            in_double = covariance.astype(np.result_type(covariance, float))
            return np.linalg.inv(np.linalg.cholesky(in_double))
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"{name} is not symmetric (Hermitian) positive definite: if it was estimated from few "
        "samples, add a little to its diagonal"
    )

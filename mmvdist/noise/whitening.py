"""Whiteners: matrices W that make the correlated noise within one vector white.

W takes the flattened vector. It has a row for each measured entry, and its columns for the other
entries are zero.
"""

from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.parameters import as_numbers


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
    root = inverse_root(matrix, "noise_covariance")
    whitener = np.zeros((count, measured.size), root.dtype)
    whitener[:, measured] = root
    return whitener


def restricted(whitener: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The whitener of the same noise, if only the entries in `mask` are measured."""
    measured, mask = whitener.any(0), mask.ravel()
    covariance = np.linalg.inv(whitener[:, measured].conj().T @ whitener[:, measured])
    kept = mask[measured]
    root = inverse_root(covariance[np.ix_(kept, kept)], "noise_covariance")
    smaller = np.zeros((len(root), mask.size), whitener.dtype)
    smaller[:, measured & mask] = root
    return smaller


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

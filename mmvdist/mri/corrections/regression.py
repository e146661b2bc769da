"""The linear regression inside each Gauss-Newton step on the terms' parameters.

Data are (coil, sample), and hold only the measured samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from mmvdist.mri.terms.term import Term


class Jacobian:
    """How the data change with all parameters of the `terms`, in one flat vector.

    `changes` has those of each term, and `shots` the shot of each sample.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        changes: Sequence[Sequence[NDArray]],
        shots: NDArray,
    ):
        entries: list[NDArray] = []
        columns, first = [], 0
        for term, own in zip(terms, changes, strict=True):
            groups = shots if term.is_by_shot else np.zeros_like(shots)
            entries += own
            columns += [first + len(own) * groups + number for number in range(len(own))]
            first += term.values.size
        values = np.stack(entries, -1)
        indices = np.broadcast_to(np.stack(columns, -1), values.shape)
        starts = np.arange(0, values.size + 1, len(entries))
        self.matrix = sparse.csr_array(
            (values.ravel(), indices.ravel(), starts), (len(starts) - 1, first)
        )
        self.terms, self.shape = terms, values.shape[:2]
        self.values = np.concatenate([term.values for term in terms], None)
        stds = [np.broadcast_to(term.std, term.values.shape) for term in terms]
        self.precisions = np.concatenate(stds, None) ** -2

    def forward(self, values: NDArray) -> NDArray:
        return (self.matrix @ values.astype(self.matrix.dtype)).reshape(self.shape)

    def adjoint(self, data: NDArray) -> NDArray:
        return (data.conj().ravel() @ self.matrix).real

    def gram(self) -> NDArray:
        return (self.matrix.conj().T @ self.matrix).toarray().real.astype(float)

    def overlaps(self, basis: NDArray) -> NDArray:
        """(coil, function, parameter): the inner products with each coil's `basis` functions."""
        count, conjugate = self.shape[1], basis.conj()
        blocks = (self.matrix[coil * count : (coil + 1) * count] for coil in range(self.shape[0]))
        return np.stack([(block.T @ conjugate).T for block in blocks])

    def terms_at(self, values: NDArray) -> list[Term]:
        parts = np.split(values, np.cumsum([term.values.size for term in self.terms])[:-1])
        pairs = zip(self.terms, parts, strict=True)
        return [replace(term, values=own.reshape(term.values.shape)) for term, own in pairs]


class Regression:
    """Data as a sum of `basis` (sample, function) in each coil, and of any `jacobian`'s changes.

    `ridge` is the noise variance over the prior variance of each function's coefficient, and
    `noise` the variance of one real component.
    """

    def __init__(self, basis: NDArray, ridge: NDArray, jacobian: Jacobian | None, noise: float):
        self.basis, self.jacobian = basis, jacobian
        self.conjugate = basis.conj()
        matrix = np.matmul(self.conjugate.T, basis, dtype=complex)
        ridge = np.maximum(ridge, 10 * np.finfo(basis.dtype).eps * matrix.diagonal().real.mean())
        matrix[np.diag_indices(len(matrix))] += ridge
        self.inverse = linalg.inv(matrix, overwrite_a=True, check_finite=False)
        self.used = len(matrix) - float(np.sum(ridge * self.inverse.diagonal().real))
        if jacobian is not None:
            overlaps = jacobian.overlaps(basis)
            self.taken = self.inverse @ overlaps  # what the functions take up of each change
            lost = np.tensordot(overlaps.conj(), self.taken, ((0, 1), (0, 1))).real
            self.information = jacobian.gram() - lost + np.diag(noise * jacobian.precisions)
            self.covariance = np.linalg.inv(self.information)  # over the noise

    def fit(self, data: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The coefficients (coil, function), the parameters, and what they leave of the data."""
        projections = data @ self.conjugate
        coefficients, values = projections @ self.inverse.T, np.zeros(0)
        if self.jacobian is not None:
            shared = np.tensordot(projections.conj(), self.taken, 2).real
            values = self.covariance @ (self.jacobian.adjoint(data) - shared)
            coefficients = coefficients - self.taken @ values
            data = data - self.jacobian.forward(values)
        coefficients = coefficients.astype(data.dtype)
        return coefficients, values, data - coefficients @ self.basis.T

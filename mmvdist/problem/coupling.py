"""Vectors that are coupled by a covariance across them, of the noise or of the prior.

If all vectors have the same operators, a rotation across them makes them independent again.
Otherwise they are stacked and solved as one long vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg.group import Group, same
from mmvdist.noise.level import KNOWN, UNKNOWN
from mmvdist.noise.whitening import check_in_range, inverse_root, left_inverse_root
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.base import Operator, reshaped
from mmvdist.precision import in_precision_of


@dataclass(frozen=True)
class Coupling:
    """The operators and covariances of all vectors of a problem. None stands for the identity."""

    forwards: Sequence[Operator]
    transforms: Sequence[Operator]
    noise_variance: np.ndarray | None  # None if it is to be estimated
    vector_covariance: np.ndarray | None
    group_covariance: np.ndarray | None
    real: bool
    noise_model: str = "white"

    def group(self, data: list[np.ndarray]) -> Group:
        """All vectors as one group, in which both covariances are diagonal."""
        return self._rotated(data) if self.can_rotate() else self._stacked(data)

    def can_rotate(self) -> bool:
        """Whether one rotation across the vectors makes them independent again."""
        covariances = [self._prior_covariance(), self._noise_covariance()]
        if any(matrix.ndim != 2 for matrix in covariances):  # each row has a matrix of its own
            return False
        has_outliers = self.noise_model == "student"  # which it would spread over all vectors
        if has_outliers or (self.real and any(map(np.iscomplexobj, covariances))):
            return False
        return _all_same(self.forwards) and _all_same(self.transforms)

    def _prior_covariance(self) -> np.ndarray:
        return self._or_identity(self.group_covariance)

    def _noise_covariance(self) -> np.ndarray:
        """The covariance of the noise across vectors, with their variances in it."""
        deviations = 1.0 if self.noise_variance is None else np.sqrt(self.noise_variance)
        return self._or_identity(self.vector_covariance) * np.outer(deviations, deviations)

    def _noise_whitener(self) -> np.ndarray:
        root = left_inverse_root(self._or_identity(self.vector_covariance), "vector_covariance")
        return root if self.noise_variance is None else root / np.sqrt(self.noise_variance)

    def _or_identity(self, covariance: np.ndarray | None) -> np.ndarray:
        return np.eye(len(self.forwards)) if covariance is None else covariance

    def _rotated(self, data: list[np.ndarray]) -> Group:
        """T y = F T x, where T whitens the prior and makes the noise's covariance diagonal."""
        root = inverse_root(self._prior_covariance(), "the prior")
        variances, basis = np.linalg.eigh(root @ self._noise_covariance() @ root.conj().T)
        # Where a singular covariance has no noise, the data are zero, and so is taken to be x.
        kept = slice(self._silent(data), None)
        rotation, back = (basis.conj().T @ root)[kept], np.linalg.solve(root, basis)[:, kept]
        y = in_precision_of(np.tensordot(rotation, np.stack(data), 1), data[0].dtype)
        group = Group.of(y, self.forwards[0], self.transforms[0], variances[kept], real=self.real)
        noise = UNKNOWN if self.noise_variance is None else KNOWN
        return replace(group, rotation=back, noise=noise)

    def _silent(self, data: list[np.ndarray]) -> int:
        """In how many directions across the vectors the noise has no variance."""
        if self.vector_covariance is None:
            return 0
        whitener = self._noise_whitener()
        check_in_range(whitener, np.reshape(data, (len(data), -1)), "vector_covariance")
        return len(data) - len(whitener)

    def _stacked(self, data: list[np.ndarray]) -> Group:
        """All vectors as one, with both covariances whitened away: (2.4) and (3.16)."""
        forward, y = self._with_white_noise(data)
        y = in_precision_of(y, data[0].dtype)[None]
        root = inverse_root(self._prior_covariance(), "the prior")
        transform = Mixed(SideBySide(self.transforms), root, self.transforms[0].out_shape)
        variance = None if self.noise_variance is None else 1.0
        return Group.of(y, forward, transform, variance, real=self.real, stacked=True)

    def _with_white_noise(self, data: list[np.ndarray]) -> tuple[Operator, np.ndarray]:
        """The forward operator and the data of the stacked vectors, with the noise whitened."""
        root = self._noise_whitener()
        if len(root) < len(data):
            raise InputError(
                "a singular vector_covariance needs the same operators and gaps in all vectors: "
                "otherwise leave out one vector for each reference, since the others imply it"
            )
        if self.vector_covariance is None:
            # Each vector is only scaled, so their lengths may differ.
            levels = np.diag(root)
            forwards = [f * level for f, level in zip(self.forwards, levels, strict=True)]
            scaled = [y * level for y, level in zip(data, levels, strict=True)]
            stacked = SideBySide(forwards)
            if self.noise_model in ("auto", "white"):
                return stacked, np.concatenate(scaled, axis=None)
            if len({y.shape for y in data}) > 1:
                raise InputError(
                    "under group_covariance, a noise_model needs vectors of one shape: "
                    "fill them up with NaN, and give skipna=True"
                )
            return reshaped(stacked, stacked.in_shape, np.shape(scaled)), np.stack(scaled)
        masks = [np.broadcast_to(f.measured(), f.out_shape) for f in self.forwards]
        if not all(np.array_equal(mask, masks[0]) for mask in masks):
            raise InputError(
                "vector_covariance pairs the vectors' entries, so all vectors need the same "
                "length and sampling pattern: drop it, or give the samples that all share"
            )
        return Mixed(SideBySide(self.forwards), root, data[0].shape), np.tensordot(root, data, 1)


def _all_same(operators: Sequence[Operator]) -> bool:
    return all(same(operator, operators[0]) for operator in operators)

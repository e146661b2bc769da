"""All vectors of a problem as one group, which is what a NumPyro model needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmvdist.arrays import DENSE_LIMIT, Array
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.operators.base import reshaped
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.batch import Batch, Vectors
from mmvdist.sampling.chains import Chains


class WholeChains(Chains):
    """Chains whose vectors stay together on one worker."""

    def __init__(self, batch: Batch, chains: int):
        super().__init__(batch, chains)
        self.splits = False

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        return _Merged(super().select(index, vectors))


@dataclass(frozen=True)
class _Merged(Vectors):
    selected: Vectors

    def read(self) -> list[np.ndarray]:
        return self.selected.read()

    def centred(self) -> Vectors:
        return _Merged(self.selected.centred())

    def rim(self, data: list[np.ndarray]) -> object:
        return self.selected.rim(data)

    def groups(self, data: list[np.ndarray]) -> list[Group]:
        return [merged(self.selected.groups(data))]


def merged(groups: Sequence[Group]) -> Group:
    """One group with dense operators, padded with empty rows to one length."""
    if len(groups) == 1:
        return groups[0]
    shape, rows = groups[0].shape, groups[0].rows
    if math.prod(shape) > DENSE_LIMIT:
        raise InputError(
            "a NumPyro model of a large problem needs operators of one kind and size for all "
            "vectors: use mmvdist.sample with sampler='gibbs', which does not"
        )
    vectors = [group.single(place) for group in groups for place in range(group.count)]
    longest = max(one.y.size for one in vectors)

    def padded(data: Array) -> np.ndarray:
        return np.concatenate([data, np.zeros((longest - len(data), *data.shape[1:]), data.dtype)])

    y = np.stack([padded(one.y.ravel()) for one in vectors])
    matrices = np.stack([padded(one.forward.to_matrix()) for one in vectors])
    forwards = [reshaped(Matrix(matrix), shape) for matrix in matrices]
    matrices = np.stack([one.transform.to_matrix() for one in vectors])
    transforms = [reshaped(Matrix(matrix), shape, rows) for matrix in matrices]
    noise = np.concatenate([one.noise_variance for one in vectors])
    noise_variance = noise if groups[0].noise.is_stated else None
    group = Group.of(y, forwards, transforms, noise_variance, real=all(g.real for g in groups))
    offset = None if groups[0].offset is None else np.concatenate([g.offset for g in groups])
    return replace(group, counts=np.concatenate([one.counts for one in vectors]), offset=offset)

"""All vectors of a problem as one group, which is what a `Posterior` needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmvdist.arrays import DENSE_LIMIT, Array
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.operators.algebra import Masked
from mmvdist.operators.base import reshaped
from mmvdist.operators.matrix import Matrix
from mmvdist.operators.parametric import nodes


def merged(groups: Sequence[Group]) -> Group:
    """One group with dense operators, padded with rows that measure nothing to one length."""
    if len(groups) == 1:
        return groups[0]
    _check_can_merge(groups)
    first = groups[0]
    vectors = [group.single(place) for group in groups for place in range(group.count)]
    longest = max(one.y.size for one in vectors)

    def padded(data: Array) -> np.ndarray:
        return np.concatenate([data, np.zeros((longest - len(data), *data.shape[1:]), data.dtype)])

    y = np.stack([padded(one.y.ravel()) for one in vectors])
    matrices = np.stack([padded(one.forward.to_matrix()) for one in vectors])
    masks = [padded(one.measured().ravel()) for one in vectors]
    forwards = [
        Masked(reshaped(Matrix(matrix), first.shape), mask)
        for matrix, mask in zip(matrices, masks, strict=True)
    ]
    matrices = np.stack([one.transform.to_matrix() for one in vectors])
    transforms = [reshaped(Matrix(matrix), first.shape, first.rows) for matrix in matrices]
    variances = np.concatenate([one.noise_variance for one in vectors])
    group = Group.of(y, forwards, transforms, variances, real=all(g.real for g in groups))
    offset = None if first.offset is None else np.concatenate([g.offset for g in groups])
    counts = np.concatenate([one.counts for one in vectors])
    return replace(group, counts=counts, offset=offset, noise=first.noise)


def _check_can_merge(groups: Sequence[Group]) -> None:
    """Dense matrices take room, and keep neither parameters nor the lines of the data."""
    needs_lines = groups[0].noise.model == "autoregressive" and any(g.y.ndim > 2 for g in groups)
    is_large = math.prod(groups[0].shape) > DENSE_LIMIT
    if is_large or needs_lines or any(nodes(group.forward) for group in groups):
        raise InputError(
            "this posterior needs operators of one kind and size for all vectors: build them all "
            "alike, fill up short vectors with NaN, and give skipna=True"
        )

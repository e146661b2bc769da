"""Chains as the first dimension of a batch, so that the engine runs them side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg import Group
from mmvdist.operators.algebra import reshaped
from mmvdist.operators.base import DENSE_LIMIT
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.batch import Batch, Vectors

CHAIN = "chain"

# Names in a posterior, which the input's dimensions and coordinates cannot take.
RESERVED = {CHAIN, "draw", "part", "posterior", "summary", "moments", "sample_stats"}


class Chains(Batch):
    """Each problem of `batch`, once for each chain. With `whole`, as a single group."""

    def __init__(self, batch: Batch, chains: int, whole: bool = False):
        labels = batch.labels
        if taken := RESERVED & {*labels.batch, *labels.rename.values(), *labels.coords}:
            raise InputError(f"posteriors use the name {taken.pop()!r}: rename it in the input")
        self.batch, self.whole = batch, whole
        self.vectors, self.splits = batch.vectors, batch.splits and not whole
        self.labels = replace(labels, batch={CHAIN: chains, **labels.batch})

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        own = {dim: at for dim, at in index.items() if dim != CHAIN}
        selected = self.batch.select(own, vectors)
        return _Merged(selected) if self.whole else selected

    def footprint(self) -> tuple[int, int]:
        # Running moments in double precision take about twice a solver's state.
        once, each = self.batch.footprint()
        return 2 * once, 3 * each

    def settings(self) -> dict[str, Any]:
        return self.batch.settings()

    def settings_in_0_1(self) -> Any:
        return self.batch.settings_in_0_1()


@dataclass(frozen=True)
class _Merged(Vectors):
    selected: Vectors

    def read(self) -> list[np.ndarray]:
        return self.selected.read()

    def centred(self) -> Vectors:
        return _Merged(self.selected.centred())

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

    def padded(data: np.ndarray) -> np.ndarray:
        return np.concatenate([data, np.zeros((longest - len(data), *data.shape[1:]), data.dtype)])

    y = np.stack([padded(one.y.ravel()) for one in vectors])
    matrices = np.stack([padded(one.forward.to_matrix()) for one in vectors])
    forwards = [reshaped(Matrix(matrix), shape) for matrix in matrices]
    matrices = np.stack([one.transform.to_matrix() for one in vectors])
    transforms = [reshaped(Matrix(matrix), shape, rows) for matrix in matrices]
    noise = np.concatenate([one.noise_variance for one in vectors])
    noise_variance = noise if groups[0].noise_known else None
    group = Group.of(y, forwards, transforms, noise_variance, real=all(g.real for g in groups))
    offset = None if groups[0].offset is None else np.concatenate([g.offset for g in groups])
    return replace(group, counts=np.concatenate([one.counts for one in vectors]), offset=offset)

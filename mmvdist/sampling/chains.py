"""Chains as the first dimension of a batch, so that the engine runs them side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.operators.algebra import reshaped
from mmvdist.operators.base import DENSE_LIMIT
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.source import Part, Source

CHAIN = "chain"

# Names in a posterior, which the input's dimensions and coordinates cannot take.
RESERVED = {CHAIN, "draw", "part", "posterior", "summary", "moments", "sample_stats"}


class Chains(Source):
    """Each problem of `source`, once for each chain. With `whole`, as a single group."""

    def __init__(self, source: Source, chains: int, whole: bool = False):
        labels = source.labels
        if taken := RESERVED & {*labels.batch, *labels.rename.values(), *labels.coords}:
            raise InputError(f"posteriors use the name {taken.pop()!r}: rename it in the input")
        self.source, self.whole = source, whole
        self.vectors, self.splits = source.vectors, source.splits and not whole
        self.labels = replace(labels, batch={CHAIN: chains, **labels.batch})

    def part(self, index: Mapping[str, int], vectors: range) -> Part:
        part = self.source.part({dim: at for dim, at in index.items() if dim != CHAIN}, vectors)
        return _Merged(part) if self.whole else part

    def footprint(self) -> tuple[int, int]:
        # Running moments in double precision take about twice a solver's state.
        once, each = self.source.footprint()
        return 2 * once, 3 * each

    def settings(self) -> Any:
        return self.source.settings()


@dataclass(frozen=True)
class _Merged(Part):
    part: Part

    def read(self) -> list[np.ndarray]:
        return self.part.read()

    def groups(self, data: list[np.ndarray]) -> list[Group]:
        return [merged(self.part.groups(data))]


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
    matrices = [
        np.pad(one.forward.to_matrix(), [(0, longest - one.y.size), (0, 0)]) for one in vectors
    ]
    y = np.stack([np.pad(one.y.ravel(), (0, longest - one.y.size)) for one in vectors])
    forwards = np.stack(matrices)
    transforms = np.stack([one.transform.to_matrix() for one in vectors])
    group = Group.of(
        y,
        [reshaped(Matrix(matrix), shape) for matrix in forwards],
        [reshaped(Matrix(matrix), shape, rows) for matrix in transforms],
        np.concatenate([one.noise for one in vectors]) if groups[0].noise_known else None,
        real=all(one.real for one in vectors),
    )
    return replace(group, counts=np.concatenate([one.counts for one in vectors]))

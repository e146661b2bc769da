"""A `Problem` as the engine's source: whitened, decoupled where possible, and grouped."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg.group import Group, same, structure
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.base import Operator
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.checks import inverse_root
from mmvdist.problem.data import Data
from mmvdist.problem.definition import Problem
from mmvdist.problem.source import Part, Source, footprint


class ProblemSource(Source):
    """`problem`, with the prior's covariance across vectors, C_k of (3.14), if there is one."""

    def __init__(self, problem: Problem, group_covariance: Any = None):
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}: wrap y in one")
        if group_covariance is not None:
            rows = problem._transforms[0].out_shape
            group_covariance = problem._across_vectors(group_covariance, "group_covariance", rows)
        self.problem, self.prior = problem, group_covariance
        self.labels, self.vectors = problem._data.labels, problem.vectors
        self.splits = problem._across is None and group_covariance is None

    def part(self, index: Mapping[str, int], vectors: range) -> "Vectors":
        problem, span = self.problem, slice(vectors.start, vectors.stop)
        return Vectors(
            data=problem._data.select(index, vectors),
            first=vectors.start,
            forwards=problem._forwards[span],
            transforms=problem._transforms[span],
            noise=None if problem._noise is None else problem._noise[tuple(index.values())][span],
            whiteners=problem._whiteners and problem._whiteners[span],
            real=problem._real,
            complex_data=problem._data.dtype.kind == "c"
            or any(forward.is_complex for forward in problem._forwards),
            across=problem._across,
            prior=self.prior,
        )

    def footprint(self) -> tuple[int, int]:
        problem = self.problem
        data = max(map(math.prod, problem._data.shapes))
        rows = math.prod(problem._transforms[0].out_shape)
        return footprint(math.prod(problem.shape), data, rows, problem._data.dtype)

    def settings(self) -> Any:
        return {name: value for name, value in vars(self.problem).items() if name != "_data"}


@dataclass(frozen=True)
class Vectors(Part):
    data: Data
    first: int
    forwards: Sequence[Operator]
    transforms: Sequence[Operator]
    noise: np.ndarray | None
    whiteners: Sequence[np.ndarray] | None
    real: bool
    complex_data: bool
    across: np.ndarray | None
    prior: np.ndarray | None

    def read(self) -> list[np.ndarray]:
        return self.data.read()

    def groups(self, data: list[np.ndarray]) -> list[Group]:
        for place, y in enumerate(data, self.first):
            if not np.isfinite(y).all():
                raise InputError(
                    f"vector {place} of y holds NaN or infinity: replace those entries, or if y "
                    "is stored, check that none of its chunks is missing"
                )
        dtype = np.result_type(data[0], 1j) if self.complex_data else data[0].dtype
        data = [y.reshape(f.out_shape) for y, f in zip(data, self.forwards, strict=True)]
        if self.whiteners:
            data = [w @ y.ravel() for w, y in zip(self.whiteners, data, strict=True)]
            forwards = [Matrix(w) @ f for w, f in zip(self.whiteners, self.forwards, strict=True)]
            white = replace(self, forwards=forwards, whiteners=None)
            return white.groups([_like(y, dtype) for y in data])
        data = [y.astype(dtype, copy=False) for y in data]
        if self.across is None and self.prior is None:
            return self._independent(data)
        return [self._rotated(data) if self._can_rotate() else self._stacked(data)]

    def _independent(self, data: list[np.ndarray]) -> list[Group]:
        def kind(place: int) -> Any:
            return structure(self.forwards[place]), structure(self.transforms[place])

        runs = [list(places) for _, places in groupby(range(len(data)), kind)]
        return [
            Group.of(
                np.stack(data[span]),
                self.forwards[span],
                self.transforms[span],
                None if self.noise is None else self.noise[span],
                first=self.first + span.start,
                real=self.real,
            )
            for span in (slice(run[0], run[-1] + 1) for run in runs)
        ]

    def _noise_across(self) -> np.ndarray:
        across = np.eye(len(self.forwards)) if self.across is None else self.across
        return across if self.noise is None else across * np.sqrt(np.outer(self.noise, self.noise))

    def _can_rotate(self) -> bool:
        columns = (self.forwards, self.transforms)
        covariances = [matrix for matrix in (self.across, self.prior) if matrix is not None]
        return (
            all(same(operator, column[0]) for column in columns for operator in column)
            and all(matrix.ndim == 2 for matrix in covariances)
            and not (self.real and any(map(np.iscomplexobj, covariances)))
        )

    def _rotated(self, data: list[np.ndarray]) -> Group:
        """T y = F T x, where T whitens the prior and makes the noise's covariance diagonal."""
        root = inverse_root(np.eye(len(data)) if self.prior is None else self.prior, "the prior")
        noise, basis = np.linalg.eigh(root @ self._noise_across() @ root.conj().T)
        turn = basis.conj().T @ root
        y = _like(np.tensordot(turn, np.stack(data), 1), data[0].dtype)
        group = Group.of(y, self.forwards[0], self.transforms[0], noise, real=self.real)
        return replace(group, rotation=np.linalg.inv(turn), noise_known=self.noise is not None)

    def _stacked(self, data: list[np.ndarray]) -> Group:
        """All vectors as one, with both covariances whitened away: (2.4) and (3.16)."""
        forwards, root = SideBySide(self.forwards), inverse_root(self._noise_across(), "the noise")
        forward: Operator
        if self.across is None:
            levels = np.diag(root)
            forward = SideBySide(
                [f * level for f, level in zip(self.forwards, levels, strict=True)]
            )
            y = np.concatenate([y * level for y, level in zip(data, levels, strict=True)], None)
        else:
            masks = [np.broadcast_to(f.measured(), f.out_shape) for f in self.forwards]
            if not all(np.array_equal(mask, masks[0]) for mask in masks):
                raise InputError(
                    "vector_covariance pairs the vectors' entries, so all vectors need the same "
                    "length and sampling pattern: drop it, or give the samples that all share"
                )
            forward, y = Mixed(forwards, root, data[0].shape), np.tensordot(root, data, 1)
        prior = inverse_root(np.eye(len(data)) if self.prior is None else self.prior, "the prior")
        transform = Mixed(SideBySide(self.transforms), prior, self.transforms[0].out_shape)
        y, noise = _like(y, data[0].dtype)[None], None if self.noise is None else 1.0
        return Group.of(y, forward, transform, noise, real=self.real, stacked=True)


def _like(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`values` in the precision of `dtype`."""
    return values.astype(np.result_type(dtype, 1j) if np.iscomplexobj(values) else dtype)

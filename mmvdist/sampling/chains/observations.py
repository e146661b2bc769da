"""The data of a `Problem` as the user gave them, and new data like them for each draw of x.

The groups that the samplers see have been centred, whitened and rotated. ArviZ's predictive checks
need the data themselves, so those travel beside each group, as its `outputs`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Shape, along_axis, as_parts, from_parts
from mmvdist.linalg.group import Group, keep_on_host
from mmvdist.messages import LEFT_OUT, VECTOR, Output, ProblemInfo, numbered
from mmvdist.noise.whitening import left_inverse_root
from mmvdist.outputs import AnyGroup, Outputs, Variables
from mmvdist.problem.arguments import once_each
from mmvdist.problem.batch import Vectors
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemVectors
from mmvdist.sampling.chains.batch import Chains
from mmvdist.sampling.plan import CHAIN, PREDICTIVE, Plan
from mmvdist.sampling.posterior.draw import Named
from mmvdist.sampling.posterior.merging import merged
from mmvdist.sampling.posterior.noise import noise_model, simulated_noise

MOST_NUMBERS = 2**25  # in the new data of all chains of a problem, beyond which it stores none


@dataclass(frozen=True, eq=False)
class Observed(Outputs):
    """The outputs of a group that holds these `vectors`."""

    vectors: ProblemVectors
    data: list[NDArray]
    shape: Shape  # of each vector in the result; those that differ are flat, and filled up with NaN
    is_replicated: bool  # whether the result has room for the data of each draw
    is_first_chain: bool

    @cached_property
    def _groups(self) -> Sequence[Group]:
        return self.vectors.as_given().groups(self.data)

    @cached_property
    def _measured(self) -> NDArray:
        masks = [np.broadcast_to(group.measured(), group.y.shape)[None] for group in self._groups]
        return self._joined(masks)[0]

    def _joined(self, arrays: Sequence[Array]) -> NDArray:
        """An array (draw, vector, ...) for each of `_groups`, as one in the result's shape."""
        flat = [np.reshape(array, (*array.shape[:2], -1)) for array in arrays]
        room = math.prod(self.shape)
        padded = [np.pad(each, [(0, 0), (0, 0), (0, room - each.shape[2])]) for each in flat]
        return np.concatenate(padded, axis=1).reshape(len(padded[0]), -1, *self.shape)

    def by_measurement(self, values: Array) -> Output:
        """An output with NaN in the gaps, from `values` that end in (vector, *shape)."""
        dims = (VECTOR, *numbered("measurement", len(self.shape)))
        if not np.iscomplexobj(values):
            return Output(dims, np.where(self._measured, values, np.nan))
        parts = np.where(self._measured[..., None], as_parts(values, -1), np.nan)
        return Output((*dims, "part"), parts)

    def observed(self) -> Variables:
        """The data, from the first chain alone."""
        if not self.is_first_chain:
            return {}
        y = self.by_measurement(self._joined([group.y[None] for group in self._groups])[0])
        return {"observed_data/y": y._replace(within={CHAIN: LEFT_OUT})}

    def replicated(
        self, info: ProblemInfo, plan: Plan, named: Named, noise_factors: NDArray
    ) -> Output:
        """New data for the draws on the first axis of each array.

        `named` has x in the data's units, and the variables of the noise model and the operator.
        """
        x, count = named["x"] if info.real else from_parts(named["x"], -1), len(noise_factors)
        tables = np.nan_to_num(named.get("forward_parameters", np.zeros((count, 0, 0))))
        cuts = np.cumsum([group.count for group in self._groups])[:-1]
        each = zip(self._groups, np.split(x, cuts, axis=1), strict=True)
        fitted = self._joined([np.asarray(_fitted(group, own, tables)) for group, own in each])
        kind, parts = noise_model(info.noise.model), 2 if self.vectors.complex_data else 1
        shape = (count, parts + kind.extra_normals, *self.shape)
        vectors = range(self.vectors.first, self.vectors.first + len(self.data))
        randoms = (plan.random(info.entry, PREDICTIVE, info.round, vector) for vector in vectors)
        normals = np.stack([random.standard_normal(shape) for random in randoms], axis=2)
        if own := {name: named[name] for name in kind.variable_names}:
            noise = np.asarray(_simulated(kind, own, normals))
        else:
            noise = from_parts(normals, 1)
        levels = noise_factors * (1.0 if info.noise.is_stated else info.y_scale**2)
        noise = along_axis(np.sqrt(levels), 0, noise.ndim) * self._coloured(noise)
        return self.by_measurement(fitted + noise)

    def _coloured(self, noise: NDArray) -> NDArray:
        """Standard `noise` (draw, vector, *shape), with all that the user has stated of it."""
        vectors, flat = self.vectors, noise.reshape(*noise.shape[:2], -1).copy()
        for place, root in enumerate(self._roots):
            flat[:, place, : len(root)] = flat[:, place, : root.shape[1]] @ root.T
        if vectors.vector_covariance is not None:
            root = np.linalg.pinv(left_inverse_root(vectors.vector_covariance, "vector_covariance"))
            flat = root @ flat[:, : root.shape[1]]
        for place, variances in enumerate(vectors.variances):
            flat[:, place, : variances.size] *= np.sqrt(abs(variances.ravel()))
        if vectors.noise_variance is not None:
            flat *= np.sqrt(vectors.noise_variance)[:, None]
        return flat.reshape(noise.shape)

    @cached_property
    def _roots(self) -> list[NDArray]:
        """Those of each vector's `noise_covariance`."""
        return once_each(np.linalg.pinv, self.vectors.whiteners or [])


keep_on_host(Observed)


@jax.jit
def _fitted(group: Group, x: Array, tables: Array) -> Array:
    def one(x: Array, table: Array) -> Array:
        return group.with_parameters(table).measure(x.reshape(len(x), *group.forward.in_shape))

    return jax.vmap(one)(x, tables)


@partial(jax.jit, static_argnums=0)
def _simulated(kind: Any, named: Named, normals: Array) -> Array:
    return jax.vmap(partial(simulated_noise, kind))(named, normals)


class ProblemChains(Chains):
    """Chains of a `Problem`, whose groups have `Observed` outputs."""

    def __init__(self, problem: Problem, plan: Plan):
        super().__init__(problem, plan.chains)
        shapes = set(problem.data.shapes)
        self.shape = shapes.pop() if len(shapes) == 1 else (max(map(math.prod, shapes)),)
        numbers = plan.chains * plan.kept * problem.vectors * math.prod(self.shape)
        self.is_replicated = numbers <= MOST_NUMBERS

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        selected = super().select(index, vectors)
        return _Observing(selected, self.shape, self.is_replicated, index[CHAIN] == 0)


class WholeChains(ProblemChains):
    """Chains whose vectors stay together, as one group on one worker."""

    def __init__(self, problem: Problem, plan: Plan):
        super().__init__(problem, plan)
        self.splits = False

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        return _Merging(**vars(super().select(index, vectors)))


@dataclass(frozen=True)
class _Observing(Vectors):
    selected: Any  # `ProblemVectors`
    shape: Shape  # this and the next two are as in `Observed`
    is_replicated: bool
    is_first_chain: bool

    def read(self) -> list[NDArray]:
        return self.selected.read()

    def other_inputs(self) -> Iterator[tuple[str, int, NDArray]]:
        return self.selected.other_inputs()

    def centred(self) -> Vectors:
        return replace(self, selected=self.selected.centred())

    def rim(self, data: list[NDArray]) -> object:
        return self.selected.rim(data)

    def groups(self, data: list[NDArray]) -> list[AnyGroup]:
        return [self._observing(group, data) for group in self._plain_groups(data)]

    def _plain_groups(self, data: list[NDArray]) -> Sequence[AnyGroup]:
        return self.selected.groups(data)

    def _observing(self, group: AnyGroup, data: list[NDArray]) -> AnyGroup:
        is_coupled = self.selected.is_coupled
        places = np.arange(len(data)) if is_coupled else group.index - self.selected.first
        own = self.selected.only(places), [data[place] for place in places]
        outputs = Observed(*own, self.shape, self.is_replicated, self.is_first_chain)
        return group.with_outputs(outputs)


class _Merging(_Observing):
    def _plain_groups(self, data: list[NDArray]) -> Sequence[AnyGroup]:
        return [merged(self.selected.groups(data))]

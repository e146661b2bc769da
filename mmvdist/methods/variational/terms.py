"""Potentials laid out on the rows of a transform. A term is the rows under one potential."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.algebra import Stack
from mmvdist.operators.base import Operator, Product, Reshaped, Scaled
from mmvdist.operators.difference import Difference
from mmvdist.parameters import per_row
from mmvdist.priors.base import Prior
from mmvdist.priors.potentials import Bernoulli


def lay_out(potentials: Sequence[Prior], transform: Operator) -> tuple[np.ndarray, np.ndarray]:
    """Each row's term, and where each potential's terms end."""
    whole = _bare(transform)
    parts = whole.parts if isinstance(whole, Stack) and len(potentials) > 1 else (whole,)
    if len(parts) != len(potentials):
        raise InputError(
            f"there are {len(potentials)} potentials and the transform has {len(parts)} "
            "part(s): give one, or one for each part of an operators.Stack"
        )
    terms, ends = [], [0]
    for potential, part in zip(potentials, parts, strict=True):
        potential._check_scale_is_plain()
        if potential._scale is not None:
            per_row(potential._scale_name, potential._scale, part.out_shape)
        if isinstance(potential, Bernoulli):
            _one_a_row("labels", potential.labels, part.out_shape)
        terms.append(ends[-1] + _terms(potential._groups, _bare(part)))
        ends.append(int(terms[-1].max()) + 1)
    return np.concatenate(terms), np.array(ends[1:])


def _bare(transform: Operator) -> Operator:
    """The operator that decides the order of `transform`'s rows."""
    if isinstance(transform, Reshaped | Scaled | Mixed):
        return _bare(transform.inner)
    if isinstance(transform, Product):
        return _bare(transform.outer)
    return _bare(transform.parts[0]) if isinstance(transform, SideBySide) else transform


def _terms(groups: ArrayLike | None, part: Operator) -> np.ndarray:
    if groups is None:
        return np.arange(math.prod(part.out_shape))
    given = positions(part) if isinstance(groups, str) else groups
    return np.unique(_one_a_row("groups", given, part.out_shape), return_inverse=True)[1]


def positions(part: Operator) -> np.ndarray:
    """For each row, the entry of x at which it lies."""
    grid = np.arange(math.prod(part.in_shape)).reshape(part.in_shape)
    if isinstance(part, Difference):
        pieces = part.split(np.empty(part.out_shape))
        return np.concatenate([grid[tuple(map(slice, piece.shape))] for piece in pieces], None)
    if part.out_shape[-grid.ndim :] != part.in_shape:
        raise InputError(
            "groups='isotropic' needs operators.Difference, or a transform with bands on the grid "
            "of x: for any other, give one whole number a row, equal within a group"
        )
    return np.broadcast_to(grid, part.out_shape)


def _one_a_row(name: str, values: ArrayLike, rows: Shape) -> np.ndarray:
    if np.size(values) != math.prod(rows):
        raise InputError(
            f"{name} has {np.size(values)} entries for {math.prod(rows)} rows of the transform: "
            "give one a row"
        )
    return np.ravel(values)


class Terms(NamedTuple):
    """Where the terms lie. Its methods apply the potentials' formulas to one value a term."""

    of_row: np.ndarray  # each row's term
    ends: np.ndarray  # where each potential's terms end
    sizes: np.ndarray  # the real values under each term
    scales: np.ndarray  # the square of each term's length

    def spans(self, potentials: Sequence[Prior]) -> Iterator[tuple[Prior, slice]]:
        """Each potential with its terms."""
        return zip(potentials, map(slice, [0, *self.ends[:-1]], self.ends), strict=True)

    def gather(self, by_row: ArrayLike) -> np.ndarray:
        """The sum over the rows of each term."""
        return np.bincount(self.of_row, np.ravel(by_row))

    def widths(self, potentials: Sequence[Prior], moments: np.ndarray) -> np.ndarray:
        """γ of the Gaussians that touch the potentials at `moments`."""
        moments = moments / self.scales
        widths = [p._width(moments[span], self.sizes[span]) for p, span in self.spans(potentials)]
        return self.scales * np.concatenate(widths)

    def penalty(self, potentials: Sequence[Prior], moments: np.ndarray) -> float:
        """−2 Σ g(moments)."""
        moments, spans = moments / self.scales, self.spans(potentials)
        return sum(float(p._penalty(moments[span], self.sizes[span]).sum()) for p, span in spans)

    def touching(
        self, potentials: Sequence[Prior], energy: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """The best moments under a bound of type B."""
        energy, slopes, spans = energy / self.scales, slopes * self.scales, self.spans(potentials)
        moments = [p._touching(energy[span], slopes[span], self.sizes[span]) for p, span in spans]
        return self.scales * np.concatenate(moments)

    def linear(self, potentials: Sequence[Prior]) -> np.ndarray:
        """b of (2.5)."""
        linear = np.zeros(len(self.sizes))
        for potential, span in self.spans(potentials):
            if isinstance(potential, Bernoulli):
                linear[span] = np.ravel(potential._linear())
        return linear / np.sqrt(self.scales)

    def prior_scales(self, potentials: Sequence[Prior], unit: float) -> list[float]:
        """Each potential's τ or ϑ, where one working unit is `unit` of the data's."""
        spans = self.spans(potentials)
        return [float(self.scales[span.start] * unit**2) ** p._scale_power for p, span in spans]


def described(potentials: Sequence[Prior], scales: Sequence[ArrayLike | None]) -> dict[str, Any]:
    """The potentials' names and parameters as attributes, numbered if there are several."""
    found: dict[str, Any] = {}
    for place, (potential, scale) in enumerate(zip(potentials, scales, strict=True)):
        values = np.ravel(np.asarray(scale, float))
        own = {"potential": potential._kind, **potential._attributes()}
        own[potential._scale_name] = values.item() if values.size == 1 else "one a row"
        suffix = f"_{place}" if len(potentials) > 1 else ""
        found |= {name + suffix: value for name, value in own.items()}
    return found

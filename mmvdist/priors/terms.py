"""Potentials laid out on the rows of a transform. A term is the rows under one potential."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.algebra import Product, Reshaped, Scaled, Stack
from mmvdist.operators.base import Operator, Shape
from mmvdist.operators.difference import Difference
from mmvdist.parameters import per_row
from mmvdist.priors.potentials import Bernoulli, Potential


def lay_out(potentials: Sequence[Potential], transform: Operator) -> tuple[np.ndarray, np.ndarray]:
    """Each row's term, and where each potential's terms end."""
    whole = _bare(transform)
    parts = whole.parts if isinstance(whole, Stack) and len(potentials) > 1 else (whole,)
    if len(parts) != len(potentials):
        raise InputError(
            f"there are {len(potentials)} potentials and the transform has {len(parts)} "
            f"part{'s' * (len(parts) > 1)}: give one, or one for each part of an operators.Stack"
        )
    terms, ends = [], [0]
    for potential, part in zip(potentials, parts, strict=True):
        if potential.tau is not None:
            per_row("tau", potential.tau, part.out_shape)
        if isinstance(potential, Bernoulli):
            _one_a_row("labels", potential.labels, part.out_shape)
        terms.append(ends[-1] + _terms(potential.groups, _bare(part)))
        ends.append(int(terms[-1].max()) + 1)
    return np.concatenate(terms), np.array(ends[1:])


def _bare(transform: Operator) -> Operator:
    """The operator that decides the order of `transform`'s rows."""
    if isinstance(transform, Reshaped | Scaled | Mixed):
        return _bare(transform.inner)
    if isinstance(transform, Product):
        return _bare(transform.outer)
    return _bare(transform.parts[0]) if isinstance(transform, SideBySide) else transform


def _terms(groups: Any, part: Operator) -> np.ndarray:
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


def _one_a_row(name: str, values: Any, rows: Shape) -> np.ndarray:
    if np.size(values) != math.prod(rows):
        raise InputError(
            f"{name} has {np.size(values)} entries for {math.prod(rows)} rows of the transform: "
            "give one a row"
        )
    return np.ravel(values)


@dataclass(frozen=True)
class Terms:
    """The potentials' formulas over all terms, for arrays with one value a term."""

    potentials: Sequence[Potential]
    of_row: np.ndarray
    ends: np.ndarray
    sizes: np.ndarray  # the real values under each
    scales: np.ndarray  # the square of each one's length

    def parts(self) -> Iterator[tuple[Potential, slice]]:
        starts = [0, *self.ends[:-1]]
        return zip(self.potentials, map(slice, starts, self.ends), strict=True)

    def gather(self, by_row: Any) -> np.ndarray:
        return np.bincount(self.of_row, np.ravel(by_row))

    def _each(self, formula: str, *arrays: np.ndarray) -> np.ndarray:
        found = [
            getattr(potential, formula)(*(array[span] for array in (*arrays, self.sizes)))
            for potential, span in self.parts()
        ]
        return np.concatenate(found)

    def widths(self, moments: np.ndarray) -> np.ndarray:
        """γ of the Gaussians that touch the potentials at `moments`."""
        return self.scales * self._each("_width", moments / self.scales)

    def heights(self, moments: np.ndarray, widths: np.ndarray) -> float:
        """h(γ) of (2.5), summed."""
        return float(np.sum(self._each("_penalty", moments / self.scales) - moments / widths))

    def touching(self, energy: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The best moments under a bound of type B."""
        return self.scales * self._each("_touching", energy / self.scales, slopes * self.scales)

    def linear(self) -> np.ndarray:
        """b of (2.5)."""
        terms = [
            np.broadcast_to(np.ravel(potential._linear()), span.stop - span.start)
            for potential, span in self.parts()
        ]
        return np.concatenate(terms) / np.sqrt(self.scales)

    def completed(self, unit: float) -> list[Potential]:
        """The potentials with every τ set, where one working unit is `unit` of the data's."""
        found: list[Any] = list(self.potentials)
        for place, (potential, span) in enumerate(self.parts()):
            if potential.tau is None:
                length = math.sqrt(self.scales[span.start]) * unit
                found[place] = replace(found[place], tau=length ** (1 / potential._power))
        return found


def described(potentials: Sequence[Potential]) -> dict[str, Any]:
    """Their names and parameters as attributes, numbered if there are several."""
    found: dict[str, Any] = {}
    for place, potential in enumerate(potentials):
        tau = float(np.ravel(potential.tau)[0]) if np.size(potential.tau) == 1 else "one a row"
        own = {"potential": type(potential).__name__, "tau": tau, **potential._parameters()}
        suffix = f"_{place}" if len(potentials) > 1 else ""
        found |= {name + suffix: value for name, value in own.items()}
    return found

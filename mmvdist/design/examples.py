"""Training examples as the vectors of one problem, so that the engine can run a design on them."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mmvdist.engine.run import run
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, SolveOptions
from mmvdist.methods.variational.variational import Variational
from mmvdist.problem.batch import Batch, Labels, Vectors
from mmvdist.problem.definition import Problem

if TYPE_CHECKING:
    from distributed import Client


class Refit(Variational):
    """The double loop as a design needs it: without the bound, and with accurate probes."""

    _finds_bound = False

    scales: Sequence[ArrayLike | None] = ()  # one for each potential, as given or as found

    @property
    def _scales(self) -> Sequence[ArrayLike | None]:
        return self.scales

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        # Unless a probe takes in the rows just added, the rows that they predict stay attractive.
        return Accuracy(1e-4, 100, 0.05)


@dataclass(frozen=True)
class Example:
    """One problem of a batch, with its noise level and the scales of its potentials known."""

    problem: Problem
    entry: int
    method: Refit


def examples_of(problem: Problem, method: Variational, client: "Client | None") -> list[Example]:
    """The problems of a batch. What they or `method` leave open is set from all their rows."""
    problem = problem.with_shared_results(client)
    entries, found = range(problem.labels.entries), {}
    if problem.noise_variance is None or any(scale is None for scale in method._scales):
        # Only the preliminary stages matter, so any change ends the last one.
        found = run(problem, method, SolveOptions(tolerance=1e30), client=client).attrs
    if problem.noise_variance is None:
        problem, levels = copy(problem), np.broadcast_to(found["noise_variance"], len(entries))
        shape = (*problem.labels.batch.values(), problem.vectors)
        problem.noise_variance = levels.repeat(problem.vectors).reshape(shape)

    def scales(entry: int) -> Iterator[ArrayLike]:
        for place, potential in enumerate(method._potentials):
            name = potential._scale_name + (f"_{place}" if len(method._potentials) > 1 else "")
            given = potential._scale
            yield np.broadcast_to(found[name], len(entries))[entry] if given is None else given

    return [Example(problem, n, Refit(**vars(method), scales=list(scales(n)))) for n in entries]


class Examples(Batch):
    """The vectors of all examples in a row. `problems` are the user's, before anything was set."""

    def __init__(self, problems: Sequence[Problem], method: Variational, client: "Client | None"):
        examples = [each for problem in problems for each in examples_of(problem, method, client)]
        self.examples, self.problems, self.labels = examples, problems, Labels()
        *self.firsts, self.vectors = accumulate((e.problem.vectors for e in examples), initial=0)

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        runs = []
        for first, example in zip(self.firsts, self.examples, strict=True):
            problem = example.problem
            own = range(max(vectors.start - first, 0), min(vectors.stop - first, problem.vectors))
            if own:
                selected = problem.select(problem.labels.index(example.entry), own)
                runs.append((first, len(own), selected))
        return _Runs(runs)

    def footprint(self) -> tuple[int, int]:
        once, each = np.max([problem.footprint() for problem in self.problems], 0)
        return once, 4 * each  # for the probes

    def settings(self) -> dict[str, Any]:
        return {"problems": [problem.settings() for problem in self.problems]}


@dataclass(frozen=True)
class _Runs(Vectors):
    runs: Sequence[tuple[int, int, Vectors]]  # an example's first vector, and how many are selected

    def read(self) -> list[np.ndarray]:
        return [y for _, _, selected in self.runs for y in selected.read()]

    def groups(self, data: list[np.ndarray]) -> list[Group]:
        remaining, groups = iter(data), []
        for first, count, selected in self.runs:
            own = selected.groups(list(islice(remaining, count)))
            groups += [replace(group, index=group.index + first) for group in own]
        return groups

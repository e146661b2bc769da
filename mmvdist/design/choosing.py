"""Sequential design as a method: refit the posterior, add the most informative rows, and repeat.

A round is one round of `Variational` for each example that has not yet settled. Once all have, a
round scores the candidates instead, and the driver adds the best.
"""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np

from mmvdist.arrays import Shape
from mmvdist.checks.operators import check_common_kernel, kernel
from mmvdist.design.candidates import blocks, restricted, selected
from mmvdist.design.examples import Examples, Refit
from mmvdist.design.gains import forecast
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods import reweighting
from mmvdist.methods.method import Method
from mmvdist.methods.variational.terms import described
from mmvdist.methods.variational.variational import Fit, Variational
from mmvdist.notices import log
from mmvdist.operators.base import Operator
from mmvdist.outputs import AnyGroup
from mmvdist.parameters import check_count
from mmvdist.problem.definition import Problem, with_operators
from mmvdist.reductions import DriverOnly, Sum

NOTICE_EVERY = 8  # choices between two lines of the log
# A refit is cut short after this many rounds: with direct solves, and with conjugate gradients.
MOST_EXACT_ROUNDS, MOST_ITERATIVE_ROUNDS = 2000, 50


class Trainee(NamedTuple):
    """What a design knows of one example."""

    first: int  # the number of its first vector
    method: Refit
    rows: Shape
    components: int
    exact: bool
    noise_variance: float

    def view(self, info: ProblemInfo) -> ProblemInfo:
        """`info` with the fields that `Variational` reads set to this example's."""
        own = replace(info, rows=self.rows, components=self.components, exact=self.exact)
        # Gains need the covariance between all candidates, which banded solves do not give.
        return replace(own, banded=False, tolerance=1e-6 if self.exact else 5e-2)


class Gains(NamedTuple):
    of_candidates: Sum[np.ndarray]


class Design(Method, kind="design"):
    """The method that `choose_measurements` runs, on the vectors of `Examples`."""

    class Shared(NamedTuple):
        fits: tuple[Fit, ...]  # one for each example, as are the next two
        rounds: np.ndarray  # how many the fit has had since the last choice
        settled: np.ndarray
        chosen: np.ndarray
        scores: DriverOnly[np.ndarray]  # (step, candidate)
        unsettled: int = 0  # how many fits were cut short

    count: int
    candidates: list[np.ndarray]  # the flat indices of each one's rows
    start: list[int]
    method: Variational
    data_shape: Shape
    trainees: list[Trainee] = field(compare=False)

    @classmethod
    def of(
        cls, problems: Any, count: int, candidates: Any, start: Any, method: Any, client: Any
    ) -> tuple[Examples, "Design"]:
        """From the arguments of `choose_measurements`."""
        if not isinstance(method, Variational):
            raise InputError(
                f"method is {method!r}: a design needs an instance of mmvdist.Variational"
            )
        forward = _common_forward(list(map(with_operators, problems)))
        for problem in problems:
            problem.require_known_model("a design")
        rows = blocks(candidates, forward)
        start = _checked_start(start, count, len(rows))
        for problem in problems:
            first = selected(problem.forwards[0], _mask(forward.out_shape, rows, start))
            check_common_kernel(first, kernel(problem.transforms[0]), problem.real, "`start`")
        batch = Examples(problems, method, client)
        trainees = []
        for first_vector, example in zip(batch.firsts, batch.examples, strict=True):
            problem, refit = example.problem, example.method
            transform, index = problem.transforms[0], problem.labels.index(example.entry)
            components = problem.vectors * (1 if problem.real and not transform.is_complex else 2)
            level = float(np.mean(np.asarray(problem.noise_variance)[tuple(index.values())]))
            sizes = transform.out_shape, components, problem.is_small()
            trainees.append(Trainee(first_vector, refit, *sizes, level))
        return batch, cls(count, rows, start, method, forward.out_shape, trainees)

    @property
    def _takes_zero_data(self) -> bool:
        return self.method._takes_zero_data

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        for trainee in self.trainees:
            trainee.method.stages(trainee.view(info))  # checks that the method suits the example
        return [Stage(self, None, 2**62, preliminary=True)]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return group  # the measured rows change from round to round

    def _example(self, group: Group) -> tuple[int, Trainee]:
        place = bisect([each.first for each in self.trainees], int(np.asarray(group.index)[0])) - 1
        return place, self.trainees[place]

    def _only(self, place: int, reply: Reply) -> Reply:
        """`reply` with its statistics as those of one example among all."""
        local, statistics = reply
        return local, tuple(statistics if n == place else None for n in range(len(self.trainees)))

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        place, trainee = self._example(group)
        info, mask = trainee.view(info), _mask(self.data_shape, self.candidates, self.start)
        prepared = trainee.method.prepare(info, restricted(group, mask))
        return self._only(place, trainee.method.init_local(info, prepared, local, shared))

    def init_global(self, info: ProblemInfo, shared: State, starts: State) -> Shared:
        pairs = zip(self.trainees, starts, strict=True)
        fits = tuple(each.method.init_global(each.view(info), shared, own) for each, own in pairs)
        scores = np.full((self.count, len(self.candidates)), np.nan)
        rounds, settled = np.zeros(len(fits), int), np.zeros(len(fits), bool)
        return self.Shared(fits, rounds, settled, np.array(self.start, int), scores)

    def local_step(
        self, info: ProblemInfo, group: Group, local: reweighting.Local, shared: Shared
    ) -> Reply:
        place, trainee = self._example(group)
        info, method, fit = trainee.view(info), trainee.method, shared.fits[place]
        mask = _mask(self.data_shape, self.candidates, shared.chosen)
        if shared.settled.all():
            spread = forecast(group, mask, local.draws, fit.weights, *method._estimator(info))
            return local, Gains(np.array([spread.gain(rows) for rows in self.candidates]))
        if shared.settled[place] or len(shared.chosen) == self.count:
            return self._only(place, (local, None))
        # Only a round that finds the variances needs probes.
        prepare = super().prepare if fit.inner else method.prepare
        prepared: AnyGroup = prepare(info, restricted(group, mask))
        return self._only(place, method.local_step(info, prepared, local, fit))

    def global_step(
        self, info: ProblemInfo, shared: Shared, statistics: State
    ) -> tuple[State, Round]:
        if len(shared.chosen) == self.count:
            return shared, Round(final=True)
        if isinstance(statistics, Gains):
            gains = statistics.of_candidates
            # An objective of NaN makes the engine end the run, with its message.
            objective = 0.0 if np.isfinite(gains).all() else np.nan
            return self._choose(shared, gains), Round(objective=objective)
        fits, settled, rounds = list(shared.fits), shared.settled.copy(), shared.rounds + 1
        for place in np.flatnonzero(~settled):
            trainee, found_variances = self.trainees[place], not fits[place].inner
            own = trainee.view(info)
            fits[place], record = trainee.method.global_step(own, fits[place], statistics[place])
            settled[place] = found_variances and record.change <= own.tolerance
        exact = [each.exact for each in self.trainees]
        cut = ~settled & (rounds >= np.where(exact, MOST_EXACT_ROUNDS, MOST_ITERATIVE_ROUNDS))
        shared = shared._replace(unsettled=shared.unsettled + int(cut.sum()))
        return shared._replace(fits=tuple(fits), rounds=rounds, settled=settled | cut), Round()

    def _choose(self, shared: Shared, gains: np.ndarray) -> Shared:
        """`shared` with the best candidate added, and all fits about to run again."""
        scores, step = shared.scores.copy(), len(shared.chosen)
        scores[step] = np.nan_to_num(gains)
        scores[step, shared.chosen] = np.nan
        if (step + 1) % NOTICE_EVERY == 0:
            log.info("%d of %d chosen", step + 1, self.count)
        fits = tuple(fit._replace(inner=1) for fit in shared.fits)
        chosen = np.append(shared.chosen, np.nanargmax(scores[step]))
        none_settled = np.zeros_like(shared.settled)
        return self.Shared(fits, 0 * shared.rounds, none_settled, chosen, scores, shared.unsettled)

    def local_result(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Result:
        return Result()

    def global_result(self, info: ProblemInfo, shared: Shared, statistics: None) -> Result:
        mask = _mask(self.data_shape, self.candidates, shared.chosen)
        warning = f"{shared.unsettled} refits did not settle, so some gains are rough"
        settings = [
            described(each.method._potentials, each.method.scales)
            | {"variances": each.method._estimator(each.view(info))[0]}
            | {"noise_variance": each.noise_variance}
            for each in self.trainees
        ]
        by_name = {name: [each[name] for each in settings] for name in settings[0]}
        return Result(warnings=(warning,) if shared.unsettled else ()).adding(
            mmvdist_kind="design",
            method="Variational",
            examples=len(self.trainees),
            **{name: each[0] if len(set(each)) == 1 else each for name, each in by_name.items()},
            chosen=Output(("step",), shared.chosen),
            gain=Output(("step",), shared.scores[np.arange(self.count), shared.chosen]),
            score=Output(("step", "candidate"), shared.scores),
            mask=Output(tuple(f"axis_{axis}" for axis in range(mask.ndim)), mask.astype(np.uint8)),
        )


def _mask(shape: Shape, candidates: Sequence[np.ndarray], chosen: Iterable[int]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for number in chosen:
        mask.flat[candidates[number]] = True
    return mask


def _common_forward(problems: Sequence[Problem]) -> Operator:
    shapes = {forward.out_shape for problem in problems for forward in problem.forwards}
    if len(shapes) != 1:
        raise InputError(
            f"the training vectors have the shapes {sorted(shapes)}: a design needs one or more "
            "problems whose forward operators all have the same rows"
        )
    if any(problem._is_whitened or problem.vector_covariance is not None for problem in problems):
        raise InputError(
            "a design needs independent noise of one level in each vector: whiten the data, and "
            "give that level as noise_variance"
        )
    return problems[0].forwards[0]


def _checked_start(start: Iterable[int], count: int, candidates: int) -> list[int]:
    check_count("count", count)
    if count > candidates:
        raise InputError(f"count is {count} and there are {candidates} candidates: ask for fewer")
    given = list(start) if isinstance(start, Iterable) else [-1]
    whole = all(isinstance(n, int | np.integer) and 0 <= n < candidates for n in given)
    if not whole or len(set(given)) < len(given):
        raise InputError(f"start lists different candidates by number, from 0 to {candidates - 1}")
    if len(given) > count:
        raise InputError(f"start has {len(given)} candidates, and count includes them: raise it")
    return [int(number) for number in given]

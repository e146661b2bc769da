"""A Gaussian fitted to the posterior under sparse potentials, by the double loop.

Seeger and Nickisch (2011), algorithm 1. A round is one step of the inner loop: x given the widths
γ, then γ given x. Unlike a Newton step, that couples the vectors through their energy alone. When
the inner loop has slowed, a round also finds the variances, and fits the bound on log det A anew.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg import compiled, variances
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.methods import gaussian_fit, outputs
from mmvdist.methods.noise import NoiseLevel
from mmvdist.parameters import check_choice, check_count, check_positive, per_row
from mmvdist.priors.potentials import Bernoulli, Laplace, Potential
from mmvdist.priors.terms import Terms, described, lay_out
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary

TINY = 1e-20  # in working units, no moment falls below this
EXACT_LIMIT = 4096  # unknowns a vector, for variances="exact"
PROBED_VALUES = 16  # real values of the probes under one term
LANCZOS_STEPS = 100
# The inner loop ends when its steps have shrunk by this factor, or after this many.
INNER_REDUCTION, INNER_STEPS = 0.5, 10


@dataclass(frozen=True, eq=False)
class Variational(Stage, Method):
    """The Gaussian that gives the best lower bound on the evidence: `x` is its mean.

    `theta` holds the widths γ. The history adds `bound`, a lower bound on the log evidence under
    the potentials as they are written, and `refit`, which is 1 where an outer loop begins.
    `objective` is minus the bound.

    Args:
        potential: `Laplace`, `StudentT` or `Bernoulli`, or a list with one for each part of a
            stacked transform. The default is `Laplace()`.
        bounding: How log det A is bounded: "A" is tight for large γ, and "B" for small ones.
        variances: "exact", "probes" or "lanczos". By default they are exact for small problems
            and probed for large ones.
        rank: How many probes or Lanczos steps.
        initial: A first guess of the coefficients' mean square: a number or one a row.
    """

    potential: Potential | Sequence[Potential] = field(default_factory=Laplace)
    _: KW_ONLY
    bounding: Literal["A", "B"] = "A"
    variances: Literal["exact", "probes", "lanczos"] | None = None
    rank: int | None = None
    initial: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self._potentials or not all(isinstance(p, Potential) for p in self._potentials):
            raise InputError(
                f"potential is {self.potential!r}: give an instance such as mmvdist.Laplace(), or "
                "a list with one for each part of the transform"
            )
        check_choice("bounding", self.bounding, ("A", "B"))
        check_choice("variances", self.variances, ("exact", "probes", "lanczos", None))
        check_count("rank", self.rank, optional=True)
        check_positive("initial", self.initial, per_row=True)

    @property
    def _potentials(self) -> Sequence[Any]:
        return self.potential if isinstance(self.potential, list | tuple) else [self.potential]

    @property
    def labelled(self) -> bool:
        """Whether the potentials hold data of their own, so that y may be zero."""
        return any(isinstance(potential, Bernoulli) for potential in self._potentials)

    def _estimator(self, summary: Summary) -> tuple[str, int]:
        """How variances are found, and with how many probes or steps."""
        kind = self.variances or ("exact" if summary.exact else "probes")
        usual = {"probes": math.ceil(PROBED_VALUES / summary.components), "lanczos": LANCZOS_STEPS}
        return kind, 0 if kind == "exact" else self.rank or usual[kind]

    def _terms(self, shared: State) -> Terms:
        return Terms(self._potentials, *(shared[k] for k in ("of_row", "ends", "sizes", "scales")))

    def stages(self, summary: Summary) -> Sequence[Stage]:
        if self.labelled and (summary.components > 1 or summary.noise is None):
            raise InputError(
                "Bernoulli needs one real vector and a noise_variance, which is the prior variance "
                "of x if y is zero: put independent problems along a batch dimension"
            )
        if self.variances == "exact" and math.prod(summary.shape) > EXACT_LIMIT:
            raise InputError(
                f"exact variances take at most {EXACT_LIMIT} unknowns a vector, and there are "
                f"{math.prod(summary.shape)}: use variances='probes'"
            )
        if self.initial is not None:
            per_row("initial", self.initial, summary.rows)
        noise = [] if summary.noise else [NoiseLevel()]
        unset = any(potential.tau is None for potential in self._potentials)
        return [*noise, *([Lengths(**vars(self))] if unset else []), self]

    def stopping(self, summary: Summary) -> Stopping:
        kind, rank = self._estimator(summary)
        if kind == "lanczos" and rank < math.prod(summary.shape):
            # A slight change of the widths turns the Krylov space, so they jitter for ever.
            return summary.stopping(3e-2, 200)
        return summary.stopping(1e-6 if summary.exact else 1e-3, 2000)

    def _accuracy(self, summary: Summary) -> Accuracy:
        return Accuracy((self.stopping(summary).tolerance or 0.0) / 100, 100, 0.2)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        x, back, energy = compiled.guess(group)
        kind, rank = self._estimator(summary)
        draws = np.zeros((len(x), rank * (kind == "probes"), *x.shape[1:]), x.dtype)
        state = {"x": local.get("x", x), "back": back, "draws": draws}
        of_row, ends = lay_out(self._potentials, group.transform)
        log_noise = np.dot(np.asarray(group.counts, float), np.log(np.asarray(group.noise, float)))
        found = {"energy": energy, "log_noise": log_noise, "max_of_row": of_row, "max_ends": ends}
        return local if "moments" in shared else state, found

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        if "moments" not in shared:
            shared = self._first(summary, statistics) | {"noise": shared.get("noise", 1.0)}
        terms, measurements = self._terms(shared), summary.measurements
        unknowns = summary.vectors * math.prod(summary.shape) * (1 if summary.real else 2)
        # 2 log C₁ of (3.2), in the data's units.
        constant = unknowns * math.log(2 * math.pi * summary.x_scale**2) - statistics["log_noise"]
        constant -= measurements * math.log(2 * math.pi * shared["noise"] * summary.y_scale**2)
        state = shared | {"constant": constant, "inner": 0}
        if self.labelled:
            state["linear"] = _by_row(summary, terms, terms.linear())
        return state | self._moved(summary, terms, shared["moments"])

    def _first(self, summary: Summary, statistics: State) -> State:
        """The layout, with moments and missing lengths guessed from the back-projection."""
        of_row = statistics["max_of_row"]
        sizes = np.bincount(of_row) * float(summary.components)
        terms = Terms(self._potentials, of_row, statistics["max_ends"], sizes, np.ones(len(sizes)))
        moments = terms.gather(statistics["energy"])
        for potential, span in terms.parts():
            usual = moments[span].mean() or 1.0
            moments[span] += usual
            if potential.tau is None:
                unit = potential._width(sizes[span], sizes[span]).mean()
                terms.scales[span] = usual / sizes[span].mean() / unit**2
            else:
                lengths = np.ravel(potential.tau).astype(float) ** potential._power
                terms.scales[span] = (lengths / summary.x_scale) ** 2
        if self.initial is not None:
            given = np.broadcast_to(per_row("initial", self.initial, summary.rows), summary.rows)
            moments = terms.gather(given) * summary.components / summary.x_scale**2
        layout = {name: getattr(terms, name) for name in ("of_row", "ends", "sizes", "scales")}
        return layout | {"moments": moments}

    def _moved(self, summary: Summary, terms: Terms, moments: np.ndarray) -> State:
        moments = np.maximum(moments, TINY)
        widths = terms.widths(moments)
        weights = _by_row(summary, terms, 1 / widths)
        return {"moments": moments, "widths": widths, "weights": weights}

    def message(self, shared: State) -> State:
        return {k: shared[k] for k in ("weights", "noise", "linear", "inner") if k in shared}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        weights, noise, accuracy = message["weights"], message["noise"], self._accuracy(summary)
        x, found = gaussian_fit.mean(group, local, weights, noise, message.get("linear"), accuracy)
        if message["inner"]:
            return local | {"x": x}, found
        draws, spread = gaussian_fit.spread(
            group, local["draws"], weights, noise, accuracy, *self._estimator(summary)
        )
        if not self.preliminary and "log_determinant" not in spread:
            spread["log_determinant"] = gaussian_fit.log_determinant(group, weights, noise)
        return local | {"x": x, "draws": draws}, found | spread

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        terms, widths, refit = self._terms(shared), shared["widths"], not shared["inner"]
        energy, step = terms.gather(statistics["energy"]), statistics["max_change"]
        state = shared | (self._refitted(terms, widths, statistics) if refit else {})
        if self.bounding == "A":
            state |= self._moved(summary, terms, energy + state["tangent"])
        else:
            state |= self._moved(summary, terms, terms.touching(energy, state["tangent"]))
        if refit:
            state["drift"] = np.linalg.norm(state["widths"] - widths) / np.linalg.norm(widths)
        elif shared["inner"] == 1:
            state["enough"] = max(INNER_REDUCTION * step, self.stopping(summary).tolerance or 0.0)
        ended = not refit and (step <= state["enough"] or shared["inner"] >= INNER_STEPS)
        state["inner"] = 0 if ended else shared["inner"] + 1
        record = {"change": max(step, state["drift"]), "residual": statistics["max_residual"]}
        if "offset" in state:
            criterion = state["offset"] + self._coupling(terms, state["tangent"], widths)
            criterion += terms.heights(shared["moments"], widths) + np.sum(energy / widths)
            bound = (shared["constant"] - criterion - statistics["misfit"]) / 2
            record |= {"objective": -bound, "bound": bound, "refit": float(refit)}
        return state, record

    def _refitted(self, terms: Terms, widths: np.ndarray, statistics: State) -> State:
        """The bound on log det A that is tight at `widths` (section 4.2): its z₁ or z₂."""
        variance = _variance(terms, widths, statistics)
        tangent = variance if self.bounding == "A" else (terms.sizes - variance / widths) / widths
        if self.preliminary:
            return {"tangent": tangent}
        offset = statistics["log_determinant"] - self._coupling(terms, tangent, widths)
        return {"tangent": tangent, "offset": offset}

    def _coupling(self, terms: Terms, tangent: np.ndarray, widths: np.ndarray) -> float:
        """That bound, but for its offset."""
        if self.bounding == "A":
            return float(np.sum(tangent / widths))
        return float(np.sum(tangent * widths - terms.sizes * np.log(widths)))

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        if self.variances == "exact" and summary.request.std:
            group = variances.densified(group)
        return outputs.signals(summary, group, local["x"], shared["weights"], shared["noise"])

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        terms, (kind, rank) = self._terms(shared), self._estimator(summary)
        widths = shared["widths"][terms.of_row].reshape(summary.rows)
        found = {
            "method": "Variational",
            "theta": Output(summary.row_dims, outputs.variances(summary, widths)),
            "noise_variance": outputs.noise_level(summary, shared["noise"]),
            "bounding": self.bounding,
            "variances": kind,
            "rank": rank or None,
        }
        return found | described(terms.completed(summary.x_scale))


@dataclass(frozen=True, eq=False)
class Lengths(Variational):
    """A stage that sets each missing τ, so that the bound on the normalised evidence is highest.

    For any potential, that is where Σ (energy + variance) / γ counts the prior's dimensions.
    """

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(1e-3, 100) if summary.exact else Stopping(1e-2, 30)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        terms, widths = self._terms(shared), shared["widths"]
        energy, variance = terms.gather(statistics["energy"]), _variance(terms, widths, statistics)
        priors = [part for part in terms.parts() if not isinstance(part[0], Bernoulli)]
        spans = [span for potential, span in priors if potential.tau is None]
        unknowns = summary.vectors * math.prod(summary.shape) * (1 if summary.real else 2)
        share = min(1.0, unknowns / sum(terms.sizes[span].sum() for _, span in priors))
        signal, spread, dimensions = (
            np.array([values[span].sum() for span in spans])
            for values in (energy / widths, variance / widths, share * terms.sizes)
        )
        # MacKay's update is far faster than EM's, but only a factor common to all parts is stable.
        common = 1.0
        if len(spans) == len(priors):
            determined = max(dimensions.sum() - spread.sum(), 1e-3 * dimensions.sum())
            common = float(np.clip(signal.sum() / determined, 0.25, 4))
            dimensions *= (signal.sum() + spread.sum()) / dimensions.sum()
        factors, scales = common * (signal + spread) / dimensions, terms.scales.copy()
        for span, factor in zip(spans, factors, strict=True):
            scales[span] = np.maximum(scales[span] * factor, TINY)
        moments = energy + variance * min(common, 1.0)
        moved = self._moved(summary, replace(terms, scales=scales), moments)
        record = {"change": max(abs(np.log(factors)).max(), statistics["max_change"])}
        return shared | moved | {"scales": scales}, record


def _variance(terms: Terms, widths: np.ndarray, statistics: State) -> np.ndarray:
    """Each term's, which by theorem 3.1(4) is at most γ for each of its values."""
    variance, most = terms.gather(statistics["variance"]), terms.sizes * widths
    if "explained" not in statistics:
        return np.minimum(variance, most)
    # Probes also estimate what is missing to that cap, and the ratio errs less than either.
    return most * variance / np.maximum(variance + terms.gather(statistics["explained"]), TINY**2)


def _by_row(summary: Summary, terms: Terms, values: np.ndarray) -> np.ndarray:
    return values.astype(summary.dtype)[terms.of_row].reshape(summary.rows)

"""A Gaussian fitted to the posterior under sparse potentials, by the double loop.

Seeger and Nickisch (2011), algorithm 1. A round is one step of the inner loop: x given the widths
γ, then γ given x. Unlike a Newton step, that couples the vectors through their energy alone. When
the inner loop has slowed, a round also finds the variances, and fits the bound on log det A anew.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, field
from typing import Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Array, Scalar
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared
from mmvdist.linalg.variances import below_prior
from mmvdist.messages import ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import (
    Local,
    e_step,
    gaussian_result,
    guess,
    made_exact,
    prepared,
    with_column_warning,
)
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.methods.variational.terms import Terms, described, lay_out
from mmvdist.parameters import check_choice, check_count, check_positive, per_row
from mmvdist.priors.base import Prior
from mmvdist.priors.potentials import Bernoulli, Laplace, Potential
from mmvdist.reductions import ABSENT, DriverOnly, Same, Sum

TINY = 1e-20  # in working units, no moment falls below this
EXACT_LIMIT = 4096  # unknowns a vector, for variances="exact" if the problem is not banded
PROBED_VALUES = 16  # real values of the probes under one term
LANCZOS_STEPS = 100
# The inner loop ends when its steps have shrunk by this factor, or after this many.
INNER_REDUCTION, INNER_STEPS = 0.5, 10


class Fit(NamedTuple):
    """The shared state. `moments`, `widths` and `tangent` have one value for each term."""

    terms: DriverOnly[Terms]
    moments: DriverOnly[NDArray]  # where the Gaussians touch the potentials
    noise_factor: float
    widths: DriverOnly[NDArray] = ABSENT  # γ
    weights: NDArray = ABSENT  # 1/γ for each row
    linear: NDArray | None = None  # b of (2.5) for each row, if there is one
    inner: int = 0  # the round of the inner loop; round 0 finds the variances
    enough: float = 0.0  # the inner loop ends at a change this small
    drift: float = 0.0  # how far the last new variances moved γ
    tangent: DriverOnly[NDArray] = ABSENT  # z₁ or z₂ of the bound on log det A, section 4.2
    offset: float = 0.0  # the constant of that bound
    constant: float = 0.0  # 2 log C₁ of (3.2), in the data's units


class Start(NamedTuple):
    energy: Sum[Array]
    log_noise: Sum[float]  # of all measurements' noise variances
    layout: Same[tuple[NDArray, NDArray]]  # what `lay_out` returns


class Variational(Method, kind="Variational"):
    """The Gaussian that gives the best lower bound on the evidence: `x` is its mean.

    Each potential t(s) is bounded below by a Gaussian of width γ, which makes the posterior
    Gaussian, with the precision A = FᴴF/σ² + Rᴴ diag(1/γ) R. The widths minimise

        log det A + h(γ) + min over x of ‖y − F x‖² / σ² + Σ_k |(R x)_k|² / γ_k.

    `theta` holds the widths γ. The history adds `bound`, a lower bound on the log evidence under
    the potentials as they are written, and `refit`, which is 1 where an outer loop begins.
    `objective` is minus the bound.

    Source: Seeger and Nickisch (2011), algorithm 1.

    Args:
        potential: Any `Prior` but `ImagePrior`, or a list with one for each part of a stacked
            transform. The default is `Laplace()`.
        bounding: How log det A is bounded: "A" is tight for large γ, and "B" for small ones.
        variances: "exact", "probes" or "lanczos". By default they are exact for small or banded
            problems, and probed for others.
        rank: How many probes or Lanczos steps.
        initial: A first guess of the coefficients' mean square: a number or one a row.

    Examples:
        Far from zero, the posterior is as wide as the noise.

        >>> problem = mmv.Problem([10.0], noise_variance=0.01)
        >>> round(mmv.solve(problem, mmv.Variational(mmv.Laplace(1)), std=True)["std"].item(), 2)
        0.1
    """

    Shared, state_version = Fit, 2
    _ignores_offsets = _skips_empty_vectors = True
    _finds_bound = True  # whether rounds report the bound, which needs a log determinant

    potential: Prior | Sequence[Prior] = field(default_factory=Laplace)
    _: KW_ONLY
    bounding: Literal["A", "B"] = "A"
    variances: Literal["exact", "probes", "lanczos"] | None = None
    rank: int | None = None
    initial: ArrayLike | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self._potentials or not all(isinstance(p, Prior) for p in self._potentials):
            raise InputError(
                f"potential is {self.potential!r}: give an instance such as mmvdist.Laplace(), or "
                "a list with one for each part of the transform"
            )
        for potential in self._potentials:
            if not isinstance(potential, Potential):  # only this method takes groups and labels
                potential._check_is_density()
        check_choice("bounding", self.bounding, ("A", "B"))
        check_choice("variances", self.variances, ("exact", "probes", "lanczos", None))
        check_count("rank", self.rank, optional=True)
        check_positive("initial", self.initial, per_row=True)

    @property
    def _potentials(self) -> Sequence[Prior]:
        return self.potential if isinstance(self.potential, Sequence) else [self.potential]

    @property
    def _scales(self) -> Sequence[ArrayLike | None]:
        """Each potential's τ or ϑ, or None if it is to be set from the data."""
        return [potential._scale for potential in self._potentials]

    @property
    def _labelled(self) -> bool:
        return any(isinstance(potential, Bernoulli) for potential in self._potentials)

    @property
    def _takes_zero_data(self) -> bool:
        return self._labelled

    def _estimator(self, info: ProblemInfo) -> tuple[str, int]:
        """How variances are found, and with how many probes or steps."""
        kind = self.variances or ("exact" if info.exact or info.banded else "probes")
        usual = math.ceil(PROBED_VALUES / info.components) if kind == "probes" else LANCZOS_STEPS
        return kind, 0 if kind == "exact" else self.rank or usual

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        kind, rank = self._estimator(info)
        size = math.prod(info.shape)
        if self._labelled and (info.components > 1 or info.noise_variance is None):
            raise InputError(
                "Bernoulli needs one real vector and a noise_variance, which is the prior variance "
                "of x if y is zero: put independent problems along a batch dimension"
            )
        if self.variances == "exact" and size > EXACT_LIMIT and not info.banded:
            raise InputError(
                f"exact variances take at most {EXACT_LIMIT} unknowns a vector, and there are "
                f"{size}: use variances='probes'"
            )
        if self.initial is not None:
            per_row("initial", self.initial, info.rows)
        stages = noise_stages(info)
        if any(scale is None for scale in self._scales):
            tolerance, rounds = (1e-3, 100) if info.exact else (1e-2, 30)
            stages.append(Stage(Lengths(**vars(self)), tolerance, rounds, preliminary=True))
        if kind == "lanczos" and rank < size:
            # A slight change of the widths turns the Krylov space, so they jitter for ever.
            return [*stages, info.stage(self, 3e-2, 200)]
        return [*stages, info.stage(self, 1e-6 if info.exact else 1e-3, 2000)]

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        return Accuracy(info.tolerance / 100, 100, 0.2)

    def prepare(self, info: ProblemInfo, group: Group) -> Prepared:
        kind, rank = self._estimator(info)
        if kind == "lanczos":
            return Prepared.build(group, info.exact)
        return prepared(info, group, probes=rank)

    def init_local(self, info: ProblemInfo, group: Prepared, local: State, shared: State) -> Reply:
        x, energy = guess(group)
        log_variances = np.log(np.asarray(group.noise_variance, float))
        log_noise = np.asarray(group.counts, float) @ log_variances
        if not isinstance(shared, Fit):
            local = Local.with_probes(group, x if local is None else local.x)
        return local, Start(energy, log_noise, lay_out(self._potentials, group.transform))

    def init_global(self, info: ProblemInfo, shared: State, start: Start) -> Fit:
        fit = shared if isinstance(shared, Fit) else self._first(info, start, shared.noise_factor)
        constant = info.unknowns * math.log(2 * math.pi * info.x_scale**2) - start.log_noise
        constant -= info.measurements * math.log(2 * math.pi * fit.noise_factor * info.y_scale**2)
        if self._labelled:
            fit = fit._replace(linear=_by_row(info, fit.terms, fit.terms.linear(self._potentials)))
        return self._moved(info, fit._replace(constant=constant, inner=0), fit.moments)

    def _first(self, info: ProblemInfo, start: Start, noise_factor: float) -> Fit:
        """The layout, with moments and missing lengths guessed from the back-projection."""
        of_row, ends = start.layout
        sizes = np.bincount(of_row) * float(info.components)
        terms = Terms(of_row, ends, sizes, np.ones(len(sizes)))
        moments = terms.gather(start.energy)
        spans = terms.spans(self._potentials)
        for (potential, span), scale in zip(spans, self._scales, strict=True):
            usual = moments[span].mean() or 1.0
            moments[span] += usual
            if scale is None:
                unit = potential._width(sizes[span], sizes[span]).mean()
                terms.scales[span] = usual / sizes[span].mean() / unit**2
            else:
                variances = np.ravel(scale).astype(float) ** (1 / potential._scale_power)
                terms.scales[span] = variances / info.x_scale**2
        if self.initial is not None:
            given = np.broadcast_to(per_row("initial", self.initial, info.rows), info.rows)
            moments = terms.gather(given) * info.components / info.x_scale**2
        return Fit(terms, moments, noise_factor)

    def _moved(self, info: ProblemInfo, fit: Fit, moments: np.ndarray) -> Fit:
        """`fit` with the Gaussians that touch the potentials at `moments`."""
        moments = np.maximum(moments, TINY)
        widths = fit.terms.widths(self._potentials, moments)
        weights = _by_row(info, fit.terms, 1 / widths)
        return fit._replace(moments=moments, widths=widths, weights=weights)

    def local_step(self, info: ProblemInfo, group: Prepared, local: Local, shared: Fit) -> Reply:
        kind, rank = (None, 0) if shared.inner else self._estimator(info)
        group = made_exact(group) if kind == "exact" else group
        weights, factor, accuracy = shared.weights, shared.noise_factor, self._accuracy(info)
        steps = rank if kind == "lanczos" else 0
        local, moments = e_step(group, local, weights, factor, accuracy, kind, steps, shared.linear)
        if kind and self._finds_bound and moments.log_determinant is None:
            moments = moments._replace(log_determinant=_log_determinant(group, weights, factor))
        return local, moments

    def global_step(self, info: ProblemInfo, shared: Fit, moments: Moments) -> tuple[Fit, Round]:
        terms, refit = shared.terms, shared.inner == 0
        energy = terms.gather(moments.energy)
        fit = self._refitted(shared, moments) if refit else shared
        if self.bounding == "A":
            fit = self._moved(info, fit, energy + fit.tangent)
        else:
            fit = self._moved(info, fit, terms.touching(self._potentials, energy, fit.tangent))
        fit = _counted(info, fit, shared.widths, moments.change)
        record = Round(max(moments.change, fit.drift), None, moments.residual)
        if not self._finds_bound:
            return fit, record
        bound = self._bound(shared, fit, energy, moments.misfit)
        history = {"bound": bound, "refit": float(refit)}
        return fit, record._replace(objective=-bound, history=history)

    def _bound(self, last: Fit, fit: Fit, energy: np.ndarray, misfit: Scalar) -> float:
        """The lower bound on the log evidence at the `last` widths, under the tangent of `fit`."""
        criterion = fit.offset + self._coupling(last.terms, fit.tangent, last.widths)
        criterion += last.terms.penalty(self._potentials, last.moments)
        criterion += np.sum((energy - last.moments) / last.widths) + misfit / fit.noise_factor
        return (fit.constant - criterion) / 2

    def _refitted(self, fit: Fit, moments: Moments) -> Fit:
        """With the bound on log det A that is tight at the present widths."""
        tangent = _variance(fit, moments)
        if self.bounding == "B":
            tangent = (fit.terms.sizes - tangent / fit.widths) / fit.widths
        offset = (moments.log_determinant or 0.0) - self._coupling(fit.terms, tangent, fit.widths)
        return fit._replace(tangent=tangent, offset=float(offset))

    def _coupling(self, terms: Terms, tangent: np.ndarray, widths: np.ndarray) -> float:
        """The bound on log det A, without its offset."""
        if self.bounding == "A":
            return float(np.sum(tangent / widths))
        return float(np.sum(tangent * widths - terms.sizes * np.log(widths)))

    def local_result(self, info: ProblemInfo, group: Prepared, local: Local, shared: Fit) -> Result:
        if self.variances == "exact" and info.options.std:
            group = made_exact(group)
        result = gaussian_result(info, group, local.x, shared.noise_factor, shared.weights)
        has_own_lengths = any(np.asarray(scale).size > 1 for scale in self._scales)
        return result if has_own_lengths else with_column_warning(info, group, result)

    def global_result(self, info: ProblemInfo, shared: Fit, statistics: None) -> Result:
        terms, (kind, rank) = shared.terms, self._estimator(info)
        pairs = zip(self._scales, terms.prior_scales(self._potentials, info.x_scale), strict=True)
        scales = [found if given is None else given for given, found in pairs]
        return Result().adding(
            method="Variational",
            theta=info.variance_output(shared.widths[terms.of_row].reshape(info.rows)),
            noise_variance=info.noise_level(shared.noise_factor),
            bounding=self.bounding,
            variances=kind,
            rank=rank or None,
            **described(self._potentials, scales),
        )


class Lengths(Variational):
    """A stage that sets each missing τ, so that the bound on the normalised evidence is highest.

    For any potential, that is where Σ (energy + variance) / γ counts the prior's dimensions.
    """

    _finds_bound = False

    def global_step(self, info: ProblemInfo, shared: Fit, moments: Moments) -> tuple[Fit, Round]:
        terms, widths = shared.terms, shared.widths
        energy, variance = terms.gather(moments.energy), _variance(shared, moments)
        laid_out = terms.spans(self._potentials)
        priors = [(each, span) for each, span in laid_out if not isinstance(each, Bernoulli)]
        spans = [span for potential, span in priors if potential._scale is None]
        share = min(1.0, info.unknowns / sum(terms.sizes[span].sum() for _, span in priors))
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
        fit = shared._replace(terms=terms._replace(scales=scales))
        record = Round(max(abs(np.log(factors)).max(), moments.change))
        return self._moved(info, fit, energy + variance * min(common, 1.0)), record


def _counted(info: ProblemInfo, fit: Fit, last_widths: np.ndarray, change: Scalar) -> Fit:
    """`fit` one round further in the double loop, after a round that moved x by `change`."""
    if fit.inner == 0:
        drift = float(np.linalg.norm(fit.widths - last_widths) / np.linalg.norm(last_widths))
        return fit._replace(drift=drift, inner=1)
    if fit.inner == 1:
        fit = fit._replace(enough=max(INNER_REDUCTION * float(change), info.tolerance))
    has_ended = change <= fit.enough or fit.inner >= INNER_STEPS
    return fit._replace(inner=0 if has_ended else fit.inner + 1)


@jax.jit
def _log_determinant(group: Group, weights: Array, noise_factor: Scalar) -> Array:
    return Gaussian.of(group, weights, noise_factor).log_determinant().sum()


def _variance(fit: Fit, moments: Moments) -> np.ndarray:
    """The variance of each term, which by theorem 3.1(4) is at most γ for each of its values."""
    explained = None if moments.explained is None else fit.terms.gather(moments.explained)
    return below_prior(fit.terms.gather(moments.variance), explained, fit.terms.sizes * fit.widths)


def _by_row(info: ProblemInfo, terms: Terms, values: np.ndarray) -> np.ndarray:
    return values.astype(info.dtype)[terms.of_row].reshape(info.rows)

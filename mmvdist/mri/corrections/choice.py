"""Which terms a frame gets: those that a cheap test suggests, and that the data clearly favour."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mmvdist.mri.corrections.bands import power
from mmvdist.mri.corrections.fit import Fit
from mmvdist.mri.terms.term import Term

# Terms are worth a fit if they explain this share of the residuals, beyond so many times the share
# that as many parameters explain by chance.
SUGGESTIVE, BY_CHANCE = 0.02, 3.0
HARMLESS = 1e-3  # a fault with this share of the samples' norm needs no term, however low the noise

Kinds = Sequence[type[Term]]


def is_suggested(fit: Fit, kinds: Kinds) -> bool:
    """Whether one step with these further terms explains enough to go on."""
    trial = fit.with_more(kinds).step()
    return trial.change > SUGGESTIVE + BY_CHANCE * trial.parameters / trial.freedom


def chosen(start: Fit, additions: Sequence[Kinds], central_shot: int) -> Fit | None:
    """The fit with the terms that are kept, if any.

    The `additions` are tried in turn, so the likelier and quicker ones come first. Terms can hide
    each other, so none is judged until all have been added.
    """
    fit = start.glanced()
    for kinds in additions:
        if is_suggested(fit, kinds):
            fit = start.with_more([*map(type, fit.terms), *kinds]).in_enough_bands()
    for kind in reversed([type(term) for term in fit.terms]):
        rest = [term for term in fit.terms if not isinstance(term, kind)]
        without = replace(fit, terms=rest).settled()
        if not _is_clearly_better(fit, without):
            fit = without
    if not fit.terms or not math.isfinite((fit := fit.polished()).noise):
        return None
    return fit.seen_from(central_shot)


def _is_clearly_better(fit: Fit, without: Fit) -> bool:
    """Significance is by Schwarz's criterion, which decides where few residuals are free."""
    ratio, more = without.noise / fit.noise, fit.parameters - without.parameters
    is_significant = fit.freedom * math.log(ratio) > more * math.log(fit.freedom)
    matters = 2 * (without.noise - fit.noise) > HARMLESS**2 * power(fit.band)
    return ratio > fit.clear and is_significant and matters

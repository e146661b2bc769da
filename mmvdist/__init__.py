"""Jointly sparse recovery from many measurement vectors, with error bars."""

from importlib import import_module
from typing import Any

from wrapt import register_post_import_hook

__version__ = "0.1.0"

# Each public name and its module. They load on first use, so `mmvdist --help` never waits for JAX.
_HOMES = {
    "Problem": "problem.definition",
    "solve": "solving",
    "IAS": "methods.ias",
    "GSBL": "methods.gsbl",
    "Evidence": "methods.evidence",
    "L21": "methods.l21",
    "VBJS": "methods.vbjs",
    "BSBL": "methods.bsbl",
    "EBSBL": "methods.ebsbl",
    "Variational": "methods.variational",
    "GeneralizedGamma": "priors.generalized_gamma",
    "GammaPrecision": "priors.gamma_precision",
    "Horseshoe": "priors.horseshoe",
    "Laplace": "priors.potentials",
    "StudentT": "priors.potentials",
    "Bernoulli": "priors.potentials",
    "sample": "sampling.running",
    "choose_measurements": "design.choosing",
    "open_scan": "io.scan",
    "InputError": "errors",
    "RunError": "errors",
    "ConvergenceWarning": "errors",
}
_MODULES = ("mri", "operators", "plot", "sampling")

__all__ = [*_HOMES, *_MODULES]

# `.mmv` joins xarray's objects once xarray is imported, before or after this package.
register_post_import_hook("mmvdist.accessor:register", "xarray")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

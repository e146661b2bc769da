"""The posterior beyond `mmvdist.sample`: NumPyro models and a kernel, draws at a MAP, intervals."""

from importlib import import_module
from typing import Any

# Each public name and its module. They load on first use, because NumPyro takes a while to.
_HOMES = {
    "model": "models",
    "Gibbs": "gibbs",
    "at_map": "conditional",
    "interval": "results",
    "open_posterior": "results",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

"""Images from multi-coil MRI scans."""

from importlib import import_module
from typing import Any

# Each public name and its module. They load on first use, so `mmvdist info` never waits for JAX.
_HOMES = {
    "reconstruct": "reconstruction",
    "sample": "uncertainty",
    "example_scan": "simulation",
    "design": "designing",
    "low_pass": "patterns",
    "equispaced": "patterns",
    "variable_density": "patterns",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

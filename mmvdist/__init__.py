"""Jointly sparse recovery from many measurement vectors, with error bars."""

import lazy_loader
from wrapt import register_post_import_hook

__version__ = "0.3.0"

# The public names are listed in __init__.pyi. They load on first use,
# so that `mmvdist --help` never waits for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `.mmv` joins xarray's objects once xarray is imported, before or after this package.
register_post_import_hook("mmvdist.accessor:register", "xarray")

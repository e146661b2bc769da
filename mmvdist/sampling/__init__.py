"""The posterior beyond `mmvdist.sample`: NumPyro models and a kernel, draws at a MAP, intervals."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, as NumPyro is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Images from multi-coil MRI scans."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use,
# so that `mmvdist info` never waits for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""How kernels are compiled: once for all shapes, and kept beside the source like byte code.

Numba turns a loop into vector instructions only if it sees that no index is negative. So kernels
cut views first, and then count from 0 in all of them. No index is checked.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

# Divisions are not checked, and a product and a sum may be rounded as one.
OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
OPTIONS["no_cfunc_wrapper"] = True  # no C code calls them
SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


class _Cache(caching.FunctionCache):
    """Numba's cache, with files that cannot fail a run or give it the wrong code.

    Numba's own raises on a full disk or a damaged file, and notices a change only in a kernel's own
    module. Here a file is named after everything that went into it, and begins with a checksum.
    """

    def _file(self, signature: object, codegen: Any) -> Path:
        key = repr((signature, codegen.magic_tuple(), numba.__version__)).encode() + SOURCES
        name = f"{self._impl.filename_base}.{sha256(key).hexdigest()[:16]}.nbc"
        return Path(self.cache_path, name)

    def _load_overload(self, signature: object, context: Any) -> object:
        with suppress(OSError):
            stored = self._file(signature, context.codegen()).read_bytes()
            if stored[:32] == sha256(stored[32:]).digest():
                return self._impl.rebuild(context, pickle.loads(stored[32:]))
        return None

    def _save_overload(self, signature: object, compiled: Any) -> None:
        with suppress(OSError):
            code = serialize.dumps(self._impl.reduce(compiled))
            self._impl.locator.ensure_cache_path()
            self._file(signature, compiled.codegen).write_bytes(sha256(code).digest() + code)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls."""
    dispatcher: Any = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        dispatcher._cache = _Cache(function)
    return dispatcher


def formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call. It makes no arrays, and so counts no references."""
    options: Any = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return numba.njit(**options, **OPTIONS)(function)


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that only kernels call. As a part of them it is optimised once, and not twice."""
    return numba.njit(inline="always", **OPTIONS)(function)

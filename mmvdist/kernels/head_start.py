"""After an installation, a second process compiles half of the kernels while the command loads."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CACHE = Path(__file__).parent / "__pycache__"


@contextmanager
def head_start() -> Iterator[None]:
    """Run that process if the cache is empty. A kernel that is needed sooner is compiled twice."""
    is_compiled = any(CACHE.glob(f"pooling.precisions-*.py3{sys.version_info.minor}.nbi"))
    if is_compiled or "NUMBA_CACHE_DIR" in os.environ or not os.access(CACHE.parent, os.W_OK):
        yield
        return
    # With -P, no module of the working folder is taken for ours.
    command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent) as process:
        try:
            yield
        finally:
            process.kill()


def _compile() -> None:
    """Compile the kernels that a reconstruction needs last, by running them on empty arrays."""
    import numpy as np

    from mmvdist.kernels import framelet, pooling

    images, number = np.empty((0, 0), np.float32), np.float32(0)
    framelet.apply(images, np.empty((9, 0, 0), np.float32), images, images, 1, 1, 1)
    pooling.blur(images, 1, np.array([1]), images)
    pooling.blur_along(images, 1, np.empty((5, 0), np.float32), 1, images)
    pooling.precisions(images, images, number, number, number)


if __name__ == "__main__":
    _compile()

import tracemalloc

import numpy as np
import pytest

from mmvdist.io.containers.file import BLOCK, File
from mmvdist.io.containers.flat import Flat


@pytest.mark.parametrize("axis", range(3))
def test_a_plane_across_any_axis_is_read_with_bounded_memory(tmp_path, axis):
    array = np.arange(160**3, dtype=np.int64).reshape(160, 160, 160)
    (tmp_path / "raw").write_bytes(b"head" + array.tobytes())
    flat = Flat(File.of(tmp_path / "raw"), 4, array.shape, array.dtype)
    box = tuple(slice(7, 8) if at == axis else slice(3, 160) for at in range(3))
    tracemalloc.start()
    plane = flat[box]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(plane, array[box])
    assert peak < 1.5 * BLOCK < array.nbytes / 4

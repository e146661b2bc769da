import tempfile
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mmvdist.engine.storage import checkpoints
from mmvdist.io.store.location import Location

VALUES = np.arange(30.0).reshape(10, 3) * 1j
splits = st.sets(st.integers(1, 9)).map(lambda cuts: list(pairwise([0, *sorted(cuts), 10])))


@given(splits, splits)
def test_states_are_restored_however_the_vectors_are_shared_out(before, after):
    with tempfile.TemporaryDirectory() as folder:
        for start, stop in before:
            checkpoints.save_local(Location(folder), range(start, stop), {"x": VALUES[start:stop]})
        for start, stop in after:
            state = checkpoints.load_local(Location(folder), range(start, stop))
            assert np.array_equal(state["x"], VALUES[start:stop])

import tempfile
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mmvdist.engine import checkpoints
from mmvdist.engine.fingerprints import digest, digest_of_data
from mmvdist.io.store import Location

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


@given(splits)
def test_the_digest_of_data_ignores_the_split_but_not_the_order(split):
    total = sum(digest_of_data(VALUES[start:stop], range(start, stop)) for start, stop in split)
    assert total == digest_of_data(VALUES, range(10)) != digest_of_data(VALUES[::-1], range(10))


def test_a_digest_of_settings_holds_no_addresses():
    class Plain:
        def __init__(self, scale):
            self.scale, self.function = scale, lambda: None

    one, same, other = Plain(1), Plain(1), Plain(2)
    assert digest(one) == digest(same) != digest(other)

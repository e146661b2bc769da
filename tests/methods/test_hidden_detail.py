"""Error bars where the forward operator hides detail."""

import numpy as np
import pytest
from matplotlib import cbook, image

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine import states
from mmvdist.reductions import reduce
from mmvdist.uncertainty import rings
from mmvdist.uncertainty.held_out import Misses

SHAPE = 48, 48


def test_a_blurred_photographs_intervals_hold_and_say_what_they_rest_on():
    colours = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) / 255
    truth = colours[100:292, 160:352].reshape(48, 4, 48, 4, 3).mean((1, 3, 4))
    taps = np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    blur = ops.Convolution(np.outer(taps, taps) / taps.sum() ** 2, SHAPE)
    y = blur @ truth + 0.01 * np.random.default_rng(0).normal(size=SHAPE)
    with pytest.warns(mmv.ConvergenceWarning, match="hides most of the image"):
        result = mmv.solve(mmv.Problem(y[None], blur), mmv.ImagePrior(), std=True)
    assert 0.8 < np.mean(abs(result["x"] - truth) < 1.645 * result["std"]) < 0.97


@pytest.mark.parametrize("shape", [(5, 8), (48, 48), (6, 7, 9)])
def test_the_rings_share_out_all_frequencies(shape):
    assert rings.sizes(shape).sum() == pytest.approx(np.prod(shape))


def test_what_is_hidden_adds_up_over_workers_and_survives_a_checkpoint():
    hidden = np.arange(rings.RINGS) == 1
    one = Misses(np.full(rings.RINGS, 1.44), np.ones(rings.RINGS), 3.0 * hidden, 3)
    stored = states.flatten(reduce(one, one), Misses)
    total = reduce(states.unflatten(stored, Misses), one)
    assert total.images == 9
    assert total.widening(least=1) == pytest.approx(np.where(hidden, 2.0, 1.2))

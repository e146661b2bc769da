"""The learned rule for θ, its scales, and the script that trains it."""

import jax
import numpy as np
import pytest

from mmvdist.precision import precision
from mmvdist.priors.image import series
from mmvdist.priors.image.pyramid import Pyramid, halved, scales
from mmvdist.priors.image.rule import Rule, trained
from training import pictures, problems, train_rule


def learned(x, draw, shape, unit=1.0):
    rule = Rule(trained(), 0.01 * unit**2, 1e-8 * unit**2)
    images = (unit * each.reshape(1, 1, 1, -1) for each in (x, draw))
    return Pyramid.learned(lambda *scale: series.own_frame(*scale)[0], *images, shape, rule)


@pytest.mark.parametrize("seed", range(4))
def test_the_prior_knows_no_units_and_no_level(seed):
    rng = np.random.default_rng(seed)
    shape, unit = tuple(rng.integers(16, 50, 2)), 10 ** rng.uniform(-4, 4)
    x, draw = rng.normal(size=shape).cumsum(seed % 2), rng.normal(0, 0.1, shape)
    frame = learned(x, draw, shape)
    for one, other in zip(frame.weights, learned(x + 5, draw, shape, unit).weights, strict=True):
        np.testing.assert_allclose(other * unit**2, one, rtol=1e-6)
    assert abs(frame.gram(np.ones((1, 1, 1, x.size)))).max() < 1e-9


def test_a_coarser_scale_holds_the_local_means_of_each_plane():
    shape = 2, 17, 21
    assert scales(shape, 3) == [shape, (2, 9, 11)]
    planes, rows, columns = np.indices(shape)
    ramp = 100.0 * planes + 3 * rows + columns
    coarse = halved(ramp.reshape(1, -1), shape).reshape(2, 9, 11)
    np.testing.assert_allclose(coarse[:, 1:-1, 1:-1], ramp[:, 2:-2:2, 2:-2:2])


def test_the_stored_rule_beats_an_untrained_one_on_the_scripts_own_problems():
    random = np.random.default_rng(1)  # not the seed of the training
    drawn = np.stack([pictures.picture(random) for _ in range(6)])
    untrained = tuple(train_rule.first_network(random, output) for output in (0.2, -0.5, -0.5))
    assert jax.tree.map(np.shape, untrained) == jax.tree.map(np.shape, trained())
    next_round = jax.jit(train_rule.next_round)

    def squared_error(networks, problem):
        run = train_rule.Run(problem, problem.start, 0 * problem.start, np.int32(0))
        for _ in range(10):
            run, _ = next_round(networks, run)
        return np.mean((run.x - problem.truth) ** 2)

    with precision(np.float32):
        each = [problems.problem(random, drawn) for _ in range(12)]
        ratios = [squared_error(trained(), one) / squared_error(untrained, one) for one in each]
    assert np.exp(np.mean(np.log(ratios))) < 0.86


def test_a_step_of_training_moves_every_layer_of_every_scale():
    with precision(np.float32):
        before, after = (train_rule.train(steps, pictures=2) for steps in (0, 1))
    moves = jax.tree.map(lambda one, other: abs(one - other).max(), before, after)
    # The first step of Adam is as long as its rate, whatever the size of the gradient.
    np.testing.assert_allclose(jax.tree.leaves(moves), train_rule.RATE / 20, rtol=0.01)

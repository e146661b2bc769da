"""The frames in which `ImagePrior` learns its variances."""

from functools import partial

import numpy as np
import pytest

from mmvdist.priors.image import framelet, series
from mmvdist.priors.image.pyramid import Pyramid
from mmvdist.priors.image.rule import Rule, trained

SHAPE = 22, 27  # no multiple of a tile or of a register


@pytest.mark.parametrize("angle", [0.0, 0.5, -1.2])
def test_a_straight_ridge_has_no_derivative_along_itself(angle):
    y, x = np.indices((15, 15))
    ridge = ((np.cos(angle) * x + np.sin(angle) * y + 15) ** 2).reshape(1, -1)
    normal = framelet.Edges.of(framelet.gradient_products(ridge, 15), 15).normal
    middle = 7 * 15 + 7
    np.testing.assert_allclose(normal[:, middle], [np.cos(angle), np.sin(angle)], atol=1e-4)
    bands = framelet.analyse(ridge, normal, 15)[:, 0, middle]
    assert abs(bands[1:3]).min() > 0.1
    np.testing.assert_allclose(bands[3:], 0, atol=1e-4)


@pytest.fixture(scope="module", params=["own", "with components"])
def frame(request):
    """What is learned from three related complex images in each of two sets."""
    rng = np.random.default_rng(0)
    blobs = np.kron(rng.normal(size=(3, 2, 2, 4, 4)), np.ones((6, 7)))[..., : SHAPE[0], : SHAPE[1]]
    x = np.tensordot([[1, 0.2, 0.02], [0.7, -0.2, 0.03], [0.5, 0.1, -0.05]], blobs, 1)
    noise, draw = rng.normal(0, 0.01, (2, 3, 2, 2, x[0, 0, 0].size))
    learn, rule = partial(series.learn, least_share=0.3), Rule(trained(), 1e-3, 1e-4)
    learned = Pyramid.learned(learn, x.reshape(noise.shape) + noise, draw, SHAPE, rule)
    assert learned.shapes == [SHAPE, (11, 14)]
    return Pyramid([each.own for each in learned.frames]) if request.param == "own" else learned


X = np.random.default_rng(1).normal(size=(3, 2, 2, np.prod(SHAPE)))


def test_the_gram_is_that_of_the_weighted_coefficients(frame):
    other = np.random.default_rng(2).normal(size=X.shape)
    terms = zip(frame.weights, frame.coefficients(X), frame.coefficients(other), strict=True)
    expected = sum(np.sum(weights * one * two) for weights, one, two in terms)
    assert np.vdot(other, frame.gram(X)) == pytest.approx(expected, rel=1e-6)


def test_the_noise_behind_a_draw_has_the_priors_precision_as_its_covariance(frame):
    rng = np.random.default_rng(2)
    whites = ([rng.choice([-1.0, 1.0], each.shape) for each in frame.weights] for _ in range(400))
    variance = np.mean([np.vdot(X, frame.noise(white)) ** 2 for white in whites])
    assert variance == pytest.approx(np.vdot(X, frame.gram(X)), rel=0.2)

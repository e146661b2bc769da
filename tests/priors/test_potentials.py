import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import log_expit

import mmvdist as mmv

S = np.linspace(-30, 30, 601)
LOG_T = {
    "Laplace": (mmv.Laplace(), lambda s: -abs(s)),
    "StudentT": (mmv.StudentT(2.5), lambda s: -1.75 * np.log1p(s**2 / 2.5)),
    "Bernoulli": (mmv.Bernoulli([1]), log_expit),
}
each_potential = pytest.mark.parametrize(("potential", "log_t"), LOG_T.values(), ids=LOG_T)


@each_potential
@given(st.floats(1e-3, 20))
def test_the_gaussian_lies_below_the_potential_and_touches_it(potential, log_t, touch):
    moment = np.array([touch**2])
    width = potential._width(moment, 1)
    height = potential._penalty(moment, 1) - moment / width
    linear = potential._linear() if isinstance(potential, mmv.Bernoulli) else 0

    def gap(s):
        return log_t(s) - (linear * s - s**2 / (2 * width) - height / 2)

    assert gap(S).min() > -1e-9
    assert abs(gap(np.array([touch, -touch]))).max() < 1e-9


@each_potential
@given(st.floats(0, 50), st.floats(0.01, 5))
def test_type_b_takes_the_best_width(potential, log_t, energy, slope):
    def criterion(log_moment):
        moment = np.exp(log_moment)
        width = potential._width(moment, 1)
        return (energy - moment) / width + slope * width - np.log(width) + penalty(moment)

    def penalty(moment):
        return -log_t(moment**0.5) - log_t(-(moment**0.5))

    best = minimize_scalar(criterion, bounds=(-30, 10), method="bounded").fun
    found = potential._touching(np.array([energy]), np.array([slope]), 1)[0]
    assert criterion(np.log(found + 1e-300)) < best + 1e-9


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mmv.Laplace(0), "tau must be a positive"),
        (lambda: mmv.Laplace(np.nan), "NaN"),
        (lambda: mmv.Laplace("big"), "numbers"),
        (lambda: mmv.Laplace(groups="all"), "isotropic"),
        (lambda: mmv.Laplace(groups=[0.5, 1.5]), "whole number"),
        (lambda: mmv.Laplace([1, 2], groups=[0, 0]), "one tau"),
        (lambda: mmv.StudentT(-1), "nu must be a positive"),
        (lambda: mmv.StudentT(3, -1), "tau must be a positive"),
        (lambda: mmv.Bernoulli([0, 1, 2]), "two classes"),
        (lambda: mmv.Bernoulli([0, 1], 0), "tau must be a positive"),
    ],
)
def test_parameters_out_of_range_are_named(make, words):
    with pytest.raises(mmv.InputError, match=words):
        make()

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.operators import PolynomialAnnihilation


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_removes_polynomials_and_keeps_the_height_of_a_jump(order):
    grid = np.linspace(-1, 1, 20)
    edges = PolynomialAnnihilation(20, order) @ (grid ** (order - 1) + 2.5 * (grid > 0))
    assert abs(edges).max() == pytest.approx(2.5)
    assert np.count_nonzero(abs(edges) > 1e-12) == order


def test_an_image_is_taken_along_each_axis():
    image, operator = (
        np.random.default_rng(0).normal(size=(6, 7)),
        PolynomialAnnihilation((6, 7), 3),
    )
    for axis, piece in enumerate(operator.split(operator @ image)):
        np.testing.assert_allclose(piece, np.diff(image, 3, axis) / 2)


@pytest.mark.parametrize("order", [0, 1.5, 8])
def test_refuses_an_impossible_order(order):
    with pytest.raises(mmv.InputError, match="order from 1 to 7"):
        PolynomialAnnihilation(8, order)

"""`Evidence(groups=)`: rows that are in use together."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist import operators as ops

GROUPS, ACTIVE = np.arange(120) // 3, [4, 17, 30]
rng = np.random.default_rng(0)
FIELD = rng.normal(size=(30, 120))
TRUTH = rng.normal(size=(5, 120)) * np.isin(GROUPS, ACTIVE)
NOISE = 0.5 * rng.normal(size=(5, 30))


def solve(field=FIELD, groups=GROUPS, **options):
    problem = mmv.Problem(TRUTH @ field.T + NOISE, field)
    return mmv.solve(problem, mmv.Evidence(groups=groups), **options)


def test_it_finds_the_groups_and_does_as_well_as_least_squares_on_them():
    result, used = solve(), np.isin(GROUPS, ACTIVE)
    np.testing.assert_array_equal(result["row_probability"] > 0.5, used)
    assert np.ptp(result["theta"].values.reshape(-1, 3), axis=1).max() == 0
    best = np.linalg.lstsq(FIELD[:, used], NOISE.T)[0]
    assert np.linalg.norm(result["x"] - TRUTH) < 1.05 * np.linalg.norm(best)


def test_labels_may_be_texts_in_any_order():
    order = np.random.default_rng(1).permutation(120)
    problem = mmv.Problem(TRUTH @ FIELD.T + NOISE, FIELD[:, order])
    found = mmv.solve(problem, mmv.Evidence(groups=[f"place {n}" for n in GROUPS[order]]))
    np.testing.assert_allclose(found["x"], solve()["x"][:, order], atol=1e-3)


def test_two_places_that_look_the_same_share_the_probability():
    field = FIELD.copy()
    field[:, GROUPS == 5] = field[:, GROUPS == 4]
    probability = solve(field)["row_probability"].values[::3]
    np.testing.assert_allclose(probability[[4, 5, 17]], [0.5, 0.5, 1], atol=0.01)


def test_both_executors_agree(client):
    np.testing.assert_allclose(solve(client=client)["x"], solve()["x"], atol=1e-6)


@pytest.mark.parametrize("select", [None, False])
def test_the_rows_of_a_transform_can_be_grouped(select):
    y = np.repeat([0, 1, 3, 2], 10) + 0.02 * np.random.default_rng(2).normal(size=(3, 40))
    method = mmv.Evidence(groups=np.arange(39) // 3, select=select)
    theta = mmv.solve(mmv.Problem(y, None, ops.Difference(40), 0.02**2), method)["theta"].values
    assert np.ptp(theta.reshape(-1, 3), axis=1).max() == 0
    assert sorted(np.argsort(theta[::3])[-3:]) == [9 // 3, 19 // 3, 29 // 3]


@pytest.mark.parametrize("groups", [GROUPS[1:], 3, np.where(GROUPS, GROUPS, np.nan)])
def test_unusable_labels_are_refused(groups):
    with pytest.raises(mmv.InputError, match="a label for each row"):
        solve(groups=groups)

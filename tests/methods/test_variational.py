import numpy as np
import pytest
from scipy.special import expit

import mmvdist as mmv
from mmvdist import operators as ops

LABELS = np.array([1, -1, 1])
# Each with its t(s), written out.
POTENTIALS = {
    "Laplace": (mmv.Laplace(0.7), lambda s: np.exp(-0.7 * abs(s))),
    "StudentT": (mmv.StudentT(2.5, 0.4), lambda s: (1 + 0.4 / 2.5 * s**2) ** -1.75),
    "Bernoulli": (mmv.Bernoulli(LABELS, 0.6), lambda s: expit(0.6 * LABELS * s)),
}
F2, R2 = np.array([[1.0, 0.4], [0.2, -0.8]]), np.array([[1.0, 0.0], [1.0, -1.0], [0.3, 1.0]])
Y2, NOISE2 = np.array([4.0, -2.5]), 1.7


def two_unknowns(method, **options):
    return mmv.solve(mmv.Problem(Y2, F2, R2, NOISE2), method, **options)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def deblurred(deblurring, method, **options):
    problem = mmv.Problem(
        deblurring["y"][:1], deblurring["forward"], ops.Difference(40), deblurring["noise_variance"]
    )
    return mmv.solve(problem, method, **options)


@pytest.mark.parametrize("options", [{}, {"bounding": "B"}, {"variances": "lanczos"}])
def test_matches_the_reference(deblurring, options):
    result = deblurred(deblurring, mmv.Variational(mmv.Laplace(tau=15), **options), std=True)
    assert abs(result["x"][0] - deblurring["variational_mean"]).max() < 1e-4
    assert abs(result["std"][0] / deblurring["variational_std"] - 1).max() < 1e-4
    assert (np.diff(result["objective"]) < 1e-10).all()


@pytest.mark.parametrize("bounding", "AB")
@pytest.mark.parametrize("name", POTENTIALS)
def test_the_bound_rises_and_stays_below_the_evidence(name, bounding):
    potential, t = POTENTIALS[name]
    axis = np.linspace(-20, 20, 801)
    x = np.stack(np.meshgrid(axis, axis), -1)
    likelihood = np.exp(-((x @ F2.T - Y2) ** 2).sum(-1) / (2 * NOISE2)) / (2 * np.pi * NOISE2)
    evidence = np.log((likelihood * t(x @ R2.T).prod(-1)).sum() * (axis[1] - axis[0]) ** 2)
    bound = two_unknowns(mmv.Variational(potential, bounding=bounding))["bound"].values
    assert (np.diff(bound) > -1e-12).all()
    assert evidence - 0.5 < bound[-1] < evidence


@pytest.mark.parametrize("name", ["Laplace", "Bernoulli"])
def test_every_start_ends_at_one_optimum(name):
    ends = [
        two_unknowns(mmv.Variational(POTENTIALS[name][0], bounding=bounding, initial=initial))
        for bounding in "AB"
        for initial in (1e-8, 1e6, [1e4, 1e-4, 1])
    ]
    assert np.ptp([end["bound"][0] for end in ends]) > 1
    assert all(error(end["theta"], ends[0]["theta"]) < 1e-5 for end in ends)


def test_groups_span_vectors_complex_parts_and_directions():
    rng = np.random.default_rng(0)
    forward, y = rng.normal(size=(8, 12)), rng.normal(size=(2, 8, 2)) @ [1, 1j]
    transform = ops.Stack([ops.Difference((3, 4)), ops.Identity((3, 4))])
    method = mmv.Variational([mmv.Laplace(3, groups="isotropic"), mmv.StudentT(3, 2)])
    result = mmv.solve(mmv.Problem(y, forward, transform, 0.1), method, tolerance=1e-9, std=True)

    rows, pixels = transform.to_matrix(), np.arange(12).reshape(3, 4)
    at = np.concatenate([pixels[:-1], pixels[:, :-1]], None)
    gamma = np.ones(len(rows))
    for _ in range(500):
        covariance = np.linalg.inv(forward.T @ forward / 0.1 + rows.T @ (rows / gamma[:, None]))
        x = y @ forward @ covariance / 0.1
        moment = (abs(x @ rows.T) ** 2).sum(0) + 4 * np.diag(rows @ covariance @ rows.T)
        edges = np.sqrt(np.bincount(at, moment[:17]))[at] / 3
        gamma = np.concatenate([edges, (3 / 2 + moment[17:]) / (3 + 4)])
    assert error(result["theta"], gamma) < 1e-6
    assert error(result["x"].values.reshape(2, 12), x) < 1e-6
    assert error(result["std"].values[1].ravel(), np.diag(covariance) ** 0.5) < 1e-6


def test_sparse_logistic_regression_finds_the_feature_that_counts():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(300, 6))
    labels = rng.random(300) < expit(2 * features[:, 0])
    problem = mmv.Problem(np.zeros(6), None, ops.Stack([features, ops.Identity(6)]), 100.0)
    result = mmv.solve(problem, mmv.Variational([mmv.Bernoulli(labels), mmv.Laplace()]))
    assert abs(result["x"][0] - [2, 0, 0, 0, 0, 0]).max() < 0.116


@pytest.mark.parametrize(
    ("potential", "draw", "tau"),
    [
        (mmv.Laplace(), lambda rng: rng.laplace(0, 1 / 40, 2000), 40),
        (mmv.StudentT(3), lambda rng: rng.standard_t(3, 2000) / 40, 1600),
    ],
)
def test_tau_is_set_from_the_data(potential, draw, tau):
    rng = np.random.default_rng(2)
    y = draw(rng) + 0.003 * rng.normal(size=2000)
    result = mmv.solve(mmv.Problem(y, noise_variance=0.003**2), mmv.Variational(potential))
    assert result.attrs["tau"] == pytest.approx(tau, rel=0.1)


def test_probes_on_an_image_come_close_to_exact_variances():
    rng = np.random.default_rng(3)
    image = np.kron(rng.normal(size=(3, 4)), np.ones((11, 8)))
    forward = ops.Fourier((rng.random(image.shape) < 0.4) | (abs(np.arange(32) - 16) < 2))
    y = (forward @ image + 0.05 * rng.normal(size=(*image.shape, 2)) @ [1, 1j]).astype("c8")
    problem = mmv.Problem(y, forward, ops.Difference(image.shape), 0.05**2, real=True)
    exact, probed = (
        mmv.solve(problem, mmv.Variational(mmv.Laplace(5), variances=kind), tolerance=1e-2)
        for kind in ("exact", None)
    )
    assert probed.attrs["variances"] == "probes"
    assert probed["x"].dtype == np.float32
    assert error(probed["x"], exact["x"]) < 0.01
    assert abs(probed["bound"][-1] - exact["bound"][-1]) < 0.03 * image.size


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mmv.Variational(mmv.Laplace), "give an instance"),
        (lambda: mmv.Variational([]), "give an instance"),
        (lambda: mmv.Variational(bounding="C"), "bounding"),
        (lambda: mmv.Variational(variances="dense"), "variances"),
        (lambda: mmv.Variational(rank=0), "rank"),
        (lambda: mmv.Variational(initial=[1, 2]), "one a row"),
        (lambda: mmv.Variational([mmv.Laplace(), mmv.Laplace()]), "has 1 part"),
        (lambda: mmv.Variational(mmv.Laplace([1, 2])), "one a row"),
        (lambda: mmv.Variational(mmv.Laplace(groups=[0, 1])), "one a row"),
        (lambda: mmv.Variational(mmv.Laplace(groups="isotropic")), "Difference"),
        (lambda: mmv.Variational(mmv.Bernoulli([0, 1])), "one a row"),
    ],
)
def test_bad_settings_are_named(make, words):
    with pytest.raises(mmv.InputError, match=words):
        two_unknowns(make())


def test_problems_that_do_not_suit_are_refused():
    with pytest.raises(mmv.InputError, match="one real vector"):
        mmv.solve(mmv.Problem([Y2, Y2], F2, R2, 1), mmv.Variational(mmv.Bernoulli(LABELS)))
    with pytest.raises(mmv.InputError, match="at most 4096"):
        not_banded = mmv.Problem(np.ones(4097), transform=mmv.operators.DCT(np.ones(4097)))
        mmv.solve(not_banded, mmv.Variational(variances="exact"))


def test_a_run_with_few_lanczos_steps_ends(deblurring):
    result = deblurred(deblurring, mmv.Variational(mmv.Laplace(15), variances="lanczos", rank=12))
    assert result["converged"]
    assert result.sizes["round"] < 40
    assert abs(result["x"][0] - deblurring["variational_mean"]).max() < 0.103

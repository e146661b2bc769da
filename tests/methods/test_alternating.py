"""IAS and GSBL against the authors' results, the paper's formulas and dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.methods.map.ias import mode

rng = np.random.default_rng(0)
GRID = np.linspace(0, 1, 40)
BLUR = np.exp(-((GRID[:, None] - GRID) ** 2) / (2 * 0.03**2)) / np.sqrt(2 * np.pi * 0.03**2) / 40
TRUTH = np.repeat(rng.random((4, 5)), 8, axis=1)
Y = TRUTH @ BLUR.T + 0.03 * rng.normal(size=TRUTH.shape)
R = np.diff(np.eye(40), axis=0)
NOISE = 0.03**2
PAPER = {"r": -1, "beta": 1, "vartheta": 1e-4}


def problem(y=Y, forward=BLUR, noise_variance=NOISE, **options):
    return mmv.Problem(y, forward, ops.Difference(40), noise_variance, **options)


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def dense_ias(ys, forwards, noise_precision, prior_precisions=None, theta=1.0):
    """Algorithm 3.1 for PAPER's parameters, on all vectors stacked: (2.4) and (3.16)."""
    count, f, y = len(ys), block_diag(*forwards), np.concatenate(ys)
    precisions = np.broadcast_to(
        np.eye(count) if prior_precisions is None else prior_precisions, (39, count, count)
    )
    components, theta = count * (1 + np.iscomplexobj(y)), theta * np.ones(39)
    for _ in range(300):
        prior = np.einsum("ki,k,klm,kj->limj", R, 1 / theta, precisions, R, optimize=True)
        data = f.conj().T @ noise_precision
        x = np.linalg.solve(data @ f + prior.reshape(40 * count, -1), data @ y).reshape(count, 40)
        energy = np.einsum("lk,klm,mk->k", (x @ R.T).conj(), precisions, x @ R.T).real
        theta = (energy / 2 + 1e-4) / (components / 2 + 2)
    return x, theta


def assert_solves(problem, method, x, theta, **options):
    result = mmv.solve(problem, method, tolerance=1e-9, **options)
    assert error(result["x"], x) < 1e-5
    assert error(result["theta"], theta) < 1e-5
    return result


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("gamma", mmv.IAS(1, 3.501, 1e-2)),
        ("inverse_gamma", mmv.IAS(-1, 1, 1e-4)),
        ("gsbl", mmv.GSBL(1, 1e3)),
    ],
)
def test_matches_the_authors(deblurring, name, method, on_dask, request):
    given = problem(deblurring["y"], deblurring["forward"], deblurring["noise_variance"])
    client = request.getfixturevalue("client") if on_dask else None
    result = mmv.solve(given, method, tolerance=1e-8, client=client)
    assert error(result["x"], deblurring[f"x_{name}"]) < 1e-4
    assert error(result["theta"], deblurring[f"theta_{name}"]) < 1e-4


@pytest.mark.parametrize(("r", "beta"), [(0.5, 6.1), (2, 1.6), (-0.5, 1), (1, 3.1), (-1, 1)])
def test_theta_solves_3_9_and_the_objective_3_3_never_rises(r, beta):
    result = mmv.solve(problem(), mmv.IAS(r, beta, 1e-2))
    x, theta, eta = result["x"].values, result["theta"].values, r * beta - 3
    energy = ((x @ R.T) ** 2).sum(0)
    np.testing.assert_allclose(r * (theta / 1e-2) ** r - energy / (2 * theta), eta, rtol=1e-7)
    prior = energy / (2 * theta) + (theta / 1e-2) ** r - eta * np.log(theta)
    objective = ((x @ BLUR.T - Y) ** 2).sum() / (2 * NOISE) + prior.sum()
    assert result["objective"][-1] == pytest.approx(objective)
    assert result["objective"].diff("round").max() < 1e-9


@given(st.floats(0.1, 5), st.booleans(), st.floats(1e-3, 30))
def test_the_root_is_found_for_any_r_and_energy(size, negative, eta):
    r, eta = (-size, -1 - eta) if negative else (size, eta)
    energy = np.array([0, 1e-20, 1e-3, 1, 1e12])
    theta = mode(r, eta, 0.3, energy)
    terms = np.array([r * (theta / 0.3) ** r, -energy / (2 * theta), np.full(5, -eta)])
    assert (abs(terms.sum(0)) < 1e-9 * abs(terms).sum(0)).all()


def test_each_vector_has_its_own_operator_length_and_noise(client):
    ys, forwards = [Y[0], Y[1, :30], Y[2, 10:]], [BLUR, BLUR[:30], aslinearoperator(BLUR[10:])]
    noise = NOISE * np.array([1, 2, 3])
    precision = np.diag(np.repeat(1 / noise, [40, 30, 30]))
    x, theta = dense_ias(ys, [BLUR, BLUR[:30], BLUR[10:]], precision)
    for where in (None, client):
        assert_solves(problem(ys, forwards, noise), mmv.IAS(**PAPER), x, theta, client=where)


def test_a_complex_number_counts_as_two_real_ones():
    y = Y[:2] + 1j * Y[2:]
    x, theta = dense_ias(Y, [BLUR] * 4, np.eye(160) / NOISE)
    assert_solves(problem(y), mmv.IAS(**PAPER), x[:2] + 1j * x[2:], theta)


def test_real_x_from_complex_data():
    forward = BLUR * np.exp(1j * GRID)
    y = TRUTH @ forward.T + 0.03j * np.random.default_rng(1).normal(size=TRUTH.shape)
    parts = np.vstack([forward.real, forward.imag])
    x, theta = dense_ias(np.hstack([y.real, y.imag]), [parts] * 4, np.eye(320) / NOISE)
    assert_solves(problem(y, forward, real=True), mmv.IAS(**PAPER), x, theta)


def covariance(size, correlation):
    return correlation ** abs(np.arange(size)[:, None] - np.arange(size))


@pytest.mark.parametrize(
    ("within", "across", "prior", "gains"),
    [
        (covariance(40, 0.5), None, None, np.ones(4)),
        (None, covariance(4, 0.5), covariance(4, -0.3), np.ones(4)),  # a rotation decouples these
        (covariance(40, 0.3), covariance(4, 0.5), None, np.arange(1, 5)),
        (None, None, np.array([covariance(4, c) for c in np.linspace(0, 0.8, 39)]), np.ones(4)),
    ],
)
@pytest.mark.filterwarnings("ignore:the result is not reliable")  # the noise is not drawn so
def test_covariances(within, across, prior, gains):
    forwards, y = [gain * BLUR for gain in gains], gains[:, None] * Y
    noise = np.kron(*(np.eye(n) if c is None else c for n, c in ((4, across), (40, within))))
    precisions = None if prior is None else np.linalg.inv(prior)
    x, theta = dense_ias(y, forwards, np.linalg.inv(NOISE * noise), precisions)
    given = problem(y, forwards, noise_covariance=within, vector_covariance=across)
    result = assert_solves(given, mmv.IAS(**PAPER, group_covariance=prior), x, theta, std=True)
    precisions = np.broadcast_to(np.eye(4) if prior is None else precisions, (39, 4, 4))
    f = block_diag(*forwards)
    precision = f.T @ np.linalg.solve(NOISE * noise, f)
    precision += np.einsum("ki,k,klm,kj->limj", R, 1 / theta, precisions, R).reshape(160, 160)
    assert error(result["std"].values.ravel(), np.sqrt(np.diag(np.linalg.inv(precision)))) < 1e-5


@pytest.mark.parametrize("sharing", ["separate", "sequential"])
def test_unshared_theta(sharing, client):
    found = []
    for y in Y:
        start = found[-1][1] if found and sharing == "sequential" else 1.0
        found.append(dense_ias([y], [BLUR], np.eye(40) / NOISE, theta=start))
    x, theta = np.concatenate([x for x, _ in found]), np.array([theta for _, theta in found])
    for where in (None, client):
        assert_solves(problem(), mmv.IAS(**PAPER, sharing=sharing), x, theta, client=where)


def test_vartheta_by_row():
    vartheta = np.geomspace(1e-4, 1e-2, 39)
    result = mmv.solve(problem(), mmv.IAS(-1, 1, vartheta))
    energy = ((result["x"].values @ R.T) ** 2).sum(0)
    np.testing.assert_allclose(result["theta"], (energy / 2 + vartheta) / 4)
    np.testing.assert_array_equal(result["vartheta"], vartheta)


def test_hybrid_starts_from_the_convex_minimum():
    convex = mmv.solve(problem(), mmv.IAS(r=1), tolerance=1e-3)["theta"].values
    x, theta = dense_ias(Y, [BLUR] * 4, np.eye(160) / NOISE, theta=convex)
    assert_solves(problem(), mmv.IAS(**PAPER, hybrid=True), x, theta)


@pytest.mark.parametrize(
    ("method", "verdict"),
    [
        (mmv.IAS(r=1), "global"),
        (mmv.IAS(-1, 1, 100), "local"),
        (mmv.IAS(**PAPER), "not guaranteed"),
    ],
)
def test_convexity_is_reported(method, verdict):
    assert mmv.solve(problem(), method).attrs["convexity"] == verdict


@pytest.mark.parametrize("method", [mmv.IAS(), mmv.GSBL()])
def test_noise_and_parameters_are_set_from_the_data(method):
    result = mmv.solve(problem(noise_variance=None), method)
    assert result.attrs["noise_variance"] == pytest.approx(NOISE, rel=0.3)
    assert error(result["x"], TRUTH) < 0.0233


@pytest.mark.filterwarnings("ignore:the result is not reliable")  # a tenth of the noise
def test_data_weight_leaves_the_noise_level_true():
    weighted = mmv.solve(problem(), mmv.IAS(**PAPER, data_weight=10))
    np.testing.assert_allclose(
        weighted["x"], mmv.solve(problem(Y, BLUR, NOISE / 10), mmv.IAS(**PAPER))["x"]
    )
    np.testing.assert_allclose(weighted["noise_variance"], NOISE)


def large(seed, noise=1e-4):
    rng, truth = np.random.default_rng(seed), np.zeros((3, 36, 33), "f4")
    truth[:, 8:20, 5:25], truth[:, 24:30, 10:18] = rng.uniform(0.5, 1, (2, 3, 1, 1))
    masks = rng.random(truth.shape) < 0.3
    masks[:, 18, 16] = True
    forwards = [ops.Fourier(mask) for mask in masks]
    y = np.array([forward @ x for forward, x in zip(forwards, truth, strict=True)])
    y += 0.01 * rng.normal(size=(*y.shape, 2)) @ [1, 1j]
    return mmv.Problem(y, forwards, ops.Difference((36, 33)), noise, real=True), truth


def test_large_problems_are_solved_matrix_free_and_compile_once(compilations):
    mmv.solve(large(0)[0], mmv.IAS())
    assert compilations
    compilations.clear()
    given, truth = large(1, noise=2e-4)
    result = mmv.solve(given, mmv.IAS(vartheta=1e-4), tolerance=1e-5)
    assert not compilations
    assert result["x"].dtype == np.float32
    assert error(result["x"], truth) < 0.0053
    assert 0 < result["residual"][-1] < 1e-4


def test_the_noise_of_a_large_problem_is_found():
    result = mmv.solve(large(2, noise=None)[0], mmv.IAS())
    assert result.attrs["noise_variance"] == pytest.approx(1e-4, rel=0.5)


def test_a_large_foreign_operator_gives_the_same_answer():
    truth = np.repeat(TRUTH[:2], 30, axis=1)
    y, scales = truth + 0.01 * np.random.default_rng(0).normal(size=truth.shape), np.ones(1200)
    foreign = aslinearoperator(np.diag(scales))
    ours, theirs = (
        mmv.solve(mmv.Problem(y, f, ops.Difference(1200), 1e-4), mmv.IAS(r=2), tolerance=1e-8)["x"]
        for f in (None, foreign)
    )
    np.testing.assert_allclose(theirs, ours, atol=1e-6)


def test_an_unfinished_run_warns():
    with pytest.warns(mmv.ConvergenceWarning, match="max_rounds"):
        result = mmv.solve(problem(), mmv.IAS(), max_rounds=3)
    assert not result["converged"]
    assert result.sizes["round"] == 3


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mmv.IAS(r=0), "other than 0"),
        (lambda: mmv.IAS(1, 3), "beta above 3"),
        (lambda: mmv.GSBL(0.2, sharing="separate"), "beta above 0.5"),
        (lambda: mmv.IAS(vartheta=-1), "positive"),
        (lambda: mmv.IAS(vartheta=np.ones(40)), "one a row"),
        (lambda: mmv.IAS(sharing="both"), "'joint'"),
        (lambda: mmv.IAS(r=1, hybrid=True), "convex already"),
        (lambda: mmv.IAS(group_covariance=np.eye(3)), r"\(4, 4\)"),
        (lambda: mmv.IAS(group_covariance=np.ones((4, 4))), "positive definite"),
        (lambda: mmv.IAS, "instance"),
    ],
)
def test_bad_parameters_are_named(build, words):
    with pytest.raises(mmv.InputError, match=words):
        mmv.solve(problem(), build())


def test_std_is_exact_in_the_long_gaps_of_a_record():
    size, rows = 1100, np.arange(0, 1100, 200)
    forward = scipy.sparse.eye_array(size, format="csr")[rows]
    problem = mmv.Problem(np.sin(rows / 300), forward, ops.Difference(size, 2), 1e-2)
    result = mmv.solve(problem, mmv.IAS(r=1), std=True, tolerance=1.0)
    bends = np.diff(np.eye(size), 2, axis=0)
    precision = (forward.T @ forward) / 1e-2 + bends.T @ (bends / result["theta"].values[:, None])
    expected = np.sqrt(np.diag(np.linalg.inv(precision)))
    np.testing.assert_allclose(result["std"].squeeze(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the result is not reliable")  # stopped at once
def test_std_warns_if_its_draws_do_not_settle():
    # Each measurement adds two distant entries, so the problem is not banded. Its matrix gets
    # Jacobi's preconditioner alone, which cannot cope with second differences.
    size, rows = 1100, np.arange(0, 1100, 200)
    entries = scipy.sparse.eye_array(size, format="csr")
    forward = entries[rows] + entries[(rows + 370) % size]
    problem = mmv.Problem(np.sin(rows / 300), forward, ops.Difference(size, 2), 1e-2)
    with pytest.warns(mmv.ConvergenceWarning, match="`std` is too small"):
        mmv.solve(problem, mmv.IAS(r=1), std=True, tolerance=1.0)

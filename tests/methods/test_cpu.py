"""The rounds on a CPU, against the JAX code that they stand in for."""

import jax
import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.linalg import Group
from mmvdist.methods import cpu
from mmvdist.methods.cpu import encoding, series_prior
from mmvdist.methods.cpu.equations import from_group_order, to_group_order
from mmvdist.methods.cpu.series_equations import SeriesEquations, probe_rows
from mmvdist.mri.encoding import CartesianSampling
from mmvdist.operators import Identity, Sensitivities
from mmvdist.priors import local_covariance
from tests.mri import phantoms

pytestmark = pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
SHAPE = 22, 27  # no multiple of a tile or of a register


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def scan_of(kind):
    if kind == "spokes":
        images = phantoms.sensitivities() * phantoms.head()
        kspace, points = phantoms.spokes(images, np.arange(24) * np.pi / 24)
        arrays = {"kspace": (("coil", "shot", "sample"), kspace)}
        arrays["trajectory"] = (("shot", "sample", "axis"), points)
        return xr.Dataset(arrays, attrs={"recon_shape": list(images.shape[1:])})
    return phantoms.full_scan(phantoms.head()) * phantoms.lines()


@pytest.mark.parametrize("kind", ["lines", "spokes"])
def test_the_rounds_of_one_image_give_the_same_result(kind, monkeypatch):
    monkeypatch.setattr(encoding, "MOST_LOST", 0.0)
    options = {"tolerance": 0, "max_rounds": 3}
    found = mmv.mri.reconstruct(scan_of(kind), **options)
    monkeypatch.setattr(cpu, "suits", lambda info: False)
    expected = mmv.mri.reconstruct(scan_of(kind), **options)
    assert not np.array_equal(found["x"], expected["x"])
    for name, limit in {"x": 1e-4, "theta": 2e-3, "change": 1e-3, "residual": 2e-2}.items():
        assert gap(found[name].values, expected[name].values) < limit, name
    assert found.noise_variance == pytest.approx(expected.noise_variance, rel=1e-2)


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    frames = np.stack([scan_of("lines")] * 2)
    scan, results = xr.DataArray(frames, dims=("echo", "coil", "ky", "kx")), []
    for cores in (1, 3):
        monkeypatch.setattr("mmvdist.engine.resources.cores", lambda cores=cores: cores)
        results.append(mmv.mri.reconstruct(scan, joint="echo", max_rounds=2)["x"].values)
    np.testing.assert_array_equal(*results)


def smooth_maps(coils):
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    wires = 2 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = 1 / (columns + 1j * rows - wires)
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def group_of(maps, vectors, noise_variance, every=2):
    rng = np.random.default_rng(0)
    masks = [np.broadcast_to((np.arange(SHAPE[1]) + v) % every == 0, SHAPE) for v in range(vectors)]
    forwards = [Sensitivities(maps, CartesianSampling(mask, (-1,))) for mask in masks]
    y = rng.standard_normal((vectors, *forwards[0].out_shape, 2), np.float32).view("c8")[..., 0]
    return Group.of(y, forwards, Identity(forwards[0].in_shape), noise_variance, stacked=True)


def test_coils_are_dropped_only_where_noise_and_undersampling_allow():
    maps = smooth_maps(12)[None]
    noisy, quiet, sparse = (
        encoding.Encoding(group_of(maps, 1, *case)) for case in [(1.0,), (1e-9,), (1.0, 9)]
    )
    assert noisy.maps.shape[1] <= 5 < quiet.maps.shape[1]
    assert sparse.maps.shape[1] >= 10
    x = np.random.default_rng(1).standard_normal(noisy.back.shape, np.float32)
    assert gap(noisy.gram(x), quiet.gram(x)) < 5e-3


@pytest.fixture(scope="module")
def series():
    """Three related images in each of two sets, and what both kinds of code learn from them."""
    rng = np.random.default_rng(0)
    blobs = np.kron(rng.normal(size=(3, 2, 2, 4, 4)), np.ones((6, 7)))[..., : SHAPE[0], : SHAPE[1]]
    x = np.tensordot([[1, 0.2, 0.02], [0.7, -0.2, 0.03], [0.5, 0.1, -0.05]], blobs, 1)
    x, draw = (x + 0.01 * rng.normal(size=x.shape)).astype("f4"), rng.normal(0, 0.01, x.shape)
    draw, levels = draw.astype("f4"), local_covariance.Levels(1e-6, 1e-4, 0.3, 0.9)
    maps = np.stack([smooth_maps(4), smooth_maps(4)[::-1]])
    priors = series_prior.learn(from_group_order(x), from_group_order(draw), SHAPE, levels)
    equations = SeriesEquations(encoding.Encoding(group_of(maps, 3, 0.01)), priors, 1.0)
    theta = series_prior.theta(from_group_order(x), from_group_order(draw), SHAPE[1], levels)
    return equations, theta, jax.jit(local_covariance.learn)(x, draw, levels)


def test_a_series_gets_the_same_prior_and_preconditioner(series):
    equations, theta, learned = series
    x = np.random.default_rng(1).standard_normal(learned.frame.in_shape, np.float32)
    data = np.broadcast_to(to_group_order(equations.encoding.diagonal, SHAPE), x.shape)

    @jax.jit
    def expected(learned, x):
        prior = 0.01 * learned.frame.weighted_gram(learned.weights)(x)
        return prior, learned.frame.preconditioner(data, 0.01)(x)

    prior, preconditioned = expected(learned, x)
    assert gap(theta.ravel(), np.ravel(learned.theta)) < 1e-4
    assert gap(to_group_order(equations.prior_term(from_group_order(x)), SHAPE), prior) < 5e-3
    assert (
        gap(to_group_order(equations.precondition(from_group_order(x)), SHAPE), preconditioned)
        < 5e-3
    )


def test_the_noise_behind_a_draw_has_the_priors_precision_as_its_covariance(series):
    equations, rng = series[0], np.random.default_rng(2)
    x = rng.standard_normal(equations.encoding.back.shape, np.float32)
    signs = rng.choice(np.int8([-1, 1]), (400, 3, *probe_rows(equations.encoding)))
    variance = np.mean([np.vdot(x, equations.prior_noise(one)) ** 2 for one in signs])
    assert variance == pytest.approx(np.vdot(x, equations.prior_term(x)), rel=0.2)

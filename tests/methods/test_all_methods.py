"""What every method must do. A new one joins by being listed."""

import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.engine.storage import checkpoints

METHODS = {
    "IAS": mmv.IAS(),
    "IAS, separate": mmv.IAS(r=0.5, sharing="separate", hybrid=True),
    "GSBL": mmv.GSBL(),
    "Evidence": mmv.Evidence(),
    "Evidence, covariance": mmv.Evidence(group_covariance="learn"),
    "L21": mmv.L21(),
    "VBJS": mmv.VBJS(),
    "BSBL": mmv.BSBL(4),
    "EBSBL": mmv.EBSBL(4),
    "Variational": mmv.Variational(),
    "MAP": mmv.Horseshoe(),
    "ImagePrior": mmv.ImagePrior((4, 8)),
    "ImagePrior, shared": mmv.ImagePrior((4, 8), group_covariance=None),
}
NAMES = {mmv.Horseshoe: "MAP", mmv.ImagePrior: "Evidence"}  # of the methods that priors stand for
# What each reaches with the noise given, without it, and on complex data. Least squares leaves 0.5.
ERRORS = {
    "IAS": (0.0114, 0.0117, 0.0152),
    "IAS, separate": (0.023, 0.0264, 0.0307),
    "GSBL": (0.0114, 0.0118, 0.0152),
    "Evidence": (0.0106, 0.0106, 0.0146),
    "Evidence, covariance": (0.0105, 0.0106, 0.0145),
    "L21": (0.0453, 0.038, 0.0657),
    "VBJS": (0.00428, 0.0042, 0.0113),
    "BSBL": (0.0102, 0.0103, 0.0144),
    "EBSBL": (0.0102, 0.0103, 0.0144),
    "Variational": (0.128, 0.126, 0.144),
    "MAP": (0.0106, 0.0106, 0.0146),
    "ImagePrior": (0.104, 0.104, 0.103),
    "ImagePrior, shared": (0.0975, 0.0937, 0.0992),
}
WITHOUT_STD = {"L21", "VBJS"}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

# Four noisy looks at one block-sparse signal, which suits every method.
rng = np.random.default_rng(0)
F = rng.normal(size=(24, 32)) / 24**0.5
TRUTH = np.zeros(32)
TRUTH[8:12] = [1, 1.5, 2, 1.2]
NOISE = 0.02**2
Y = F @ TRUTH + NOISE**0.5 * rng.normal(size=(4, 24))


def solve(method, y=Y, noise_variance=NOISE, **options):
    return mmv.solve(mmv.Problem(y, F, noise_variance=noise_variance), method, **options)


def flat(x):
    return np.reshape(np.asarray(x), (-1, TRUTH.size))


def error(x, expected=TRUTH):
    x, expected = np.broadcast_arrays(flat(x), flat(expected))
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def allowed(method):
    (name,) = [name for name, listed in METHODS.items() if listed is method]
    return 1.04 * np.array(ERRORS[name])


def test_every_public_method_is_listed():
    public = [getattr(mmv, name) for name in mmv.__all__]
    methods = {
        thing for thing in public if isinstance(thing, type) and issubclass(thing, mmv.Method)
    }
    assert methods - {mmv.Method} == {type(method) for method in METHODS.values()} - set(NAMES)


@each_method
@pytest.mark.parametrize("noise_variance", [NOISE, None])
def test_recovers_the_signal_and_describes_the_run(method, noise_variance):
    result = solve(method, noise_variance=noise_variance)
    assert error(result["x"]) < allowed(method)[0 if noise_variance else 1]
    assert result["converged"]
    assert result.attrs["method"] == NAMES.get(type(method), type(method).__name__)
    # An image of 32 pixels is far from smooth, and a series takes much of that for noise.
    allowed_gap = 1.65 if method is METHODS["ImagePrior"] else 0.6
    assert result.attrs["noise_variance"] == pytest.approx(NOISE, rel=allowed_gap)
    assert {result[name].dims for name in ("objective", "change", "residual", "seconds")} == {
        ("round",)
    }


@each_method
def test_both_executors_agree(method, client):
    here, there = (solve(method, noise_variance=None, client=c) for c in (None, client))
    assert error(there["x"], here["x"]) < 1e-6


@each_method
def test_resumes_from_a_checkpoint(method, tmp_path, monkeypatch):
    expected, save, saved = solve(method), checkpoints.save, []

    def save_and_stop(*arguments):
        save(*arguments)
        saved.append(arguments)
        if len(saved) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        solve(method, store=tmp_path / "out", checkpoint_seconds=0)
    resumed = solve(method, store=tmp_path / "out", resume=True)
    xr.testing.assert_allclose(resumed.drop_vars("seconds"), expected.drop_vars("seconds"))


@each_method
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter_and_single_precision_stays_single(method, scale):
    x = solve(method, (scale * Y).astype("f4"), NOISE * scale**2)["x"]
    assert x.dtype == np.float32
    assert error(x / scale, solve(method)["x"]) < 1e-4


@each_method
def test_complex_data(method):
    y = Y + 1j * (0.5 * F @ TRUTH + NOISE**0.5 * np.random.default_rng(1).normal(size=Y.shape))
    assert error(solve(method, y)["x"], (1 + 0.5j) * TRUTH) < allowed(method)[2]


@each_method
def test_labels_come_back(method):
    y = xr.DataArray([Y, -Y], {"day": ["mon", "tue"], "probe": list("abcd")}, ("day", "probe", "t"))
    result = y.mmv.solve(method, forward=F, noise_variance=NOISE, vector_dim="probe")
    assert list(result["probe"]) == list("abcd")
    assert error(result["x"].sel(day="tue"), -solve(method)["x"]) < 1e-6


@pytest.mark.parametrize("name", METHODS)
def test_error_bars_are_of_the_errors_size_or_refused(name):
    if name in WITHOUT_STD:
        with pytest.raises(mmv.InputError, match="std"):
            solve(METHODS[name], std=True)
        return
    result = solve(METHODS[name], std=True)
    assert result["std"].dims == result["x"].dims
    scores = (flat(result["x"]) - TRUTH)[:, 8:12] / flat(result["std"])[:, 8:12]
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 3


@pytest.mark.parametrize(
    ("kind", "name"),
    [(mmv.Evidence, "gain"), (mmv.IAS, "data_weight"), (mmv.GSBL, "beta"), (mmv.StudentT, "nu")],
)
def test_none_is_refused_where_it_has_no_meaning(kind, name):
    with pytest.raises(mmv.InputError, match=f"{name} must be a positive number; it is None"):
        kind(**{name: None})

"""Operators whose parameters `solve` learns."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine.shard import Shard

SIZE, WIDTH, NOISE = 80, 2.5, 0.02
rng = np.random.default_rng(0)
STEPS = np.repeat(rng.normal(size=(4, 5)), 16, axis=1)
BLURRED = gaussian_filter1d(STEPS, WIDTH, mode="constant", radius=12)
Y = BLURRED + NOISE * rng.normal(size=STEPS.shape)


def blur(width):
    kernel = jnp.exp(-0.5 * (jnp.arange(-12, 13) / width) ** 2)
    return ops.Convolution(kernel / kernel.sum(), SIZE)


def blur_matrix(parameters):
    gaps = jnp.arange(SIZE)[:, None] - jnp.arange(SIZE)
    return jnp.exp(-0.5 * (gaps / parameters[0]) ** 2) / (parameters[0] * np.sqrt(2 * np.pi))


def problem(forward, y=Y, **options):
    return mmv.Problem(y, forward, ops.Difference(SIZE), **options)


def error(result):
    return np.linalg.norm(result["x"].values - STEPS) / np.linalg.norm(STEPS)


@pytest.fixture(scope="module")
def learned():
    return mmv.solve(problem(ops.Parametric(blur, 1.5, 1.0)), std=True)


def test_a_blurs_width_is_found_and_costs_little(learned):
    width, std = learned["forward_parameters"].item(), learned["forward_parameters_std"].item()
    assert abs(width - WIDTH) < 2.5 * std < 0.03 * WIDTH
    given = mmv.solve(problem(blur(WIDTH)), std=True)
    assert error(learned) < 1.1 * error(given)
    assert learned["reliable"]


def test_the_error_bars_allow_for_a_gain_that_only_the_prior_knows():
    """y = g x, so x is as uncertain as g is: by a tenth."""
    gain = ops.Parametric(lambda g: ops.Identity(SIZE) * g, 1.0, 0.1)
    result = mmv.solve(problem(gain, STEPS + Y - BLURRED), std=True)
    assert result["forward_parameters_std"].item() == pytest.approx(0.1, rel=0.15)
    is_large = abs(STEPS) > 0.5
    relative = (result["std"] / abs(result["x"])).values[is_large]
    assert np.median(relative) == pytest.approx(0.1, rel=0.5)


@pytest.mark.parametrize("method", [mmv.IAS(), mmv.Evidence(group_covariance="learn")])
def test_any_method_gets_the_learned_operator(method):
    unknown = ops.Parametric(blur_matrix, [4.0], 2.0)
    result = mmv.solve(problem(unknown, noise_variance=NOISE**2), method)
    assert result["forward_parameters"].dims == ("parameter",)
    assert result["forward_parameters"].item() == pytest.approx(WIDTH, rel=0.02)
    given = mmv.solve(problem(blur(WIDTH), noise_variance=NOISE**2), method)
    assert error(result) < 1.15 * error(given)


def test_in_a_list_each_vector_learns_its_own():
    widths = [1.5, 2.0, 3.0]
    y = [
        gaussian_filter1d(x, w, mode="constant")
        for x, w in zip(STEPS, [*widths, WIDTH], strict=True)
    ]
    unknown = ops.Parametric(blur, 2.0, 1.0)
    result = mmv.solve(problem([unknown] * 3 + [blur(WIDTH)], y + Y - BLURRED))
    assert result["forward_parameters"].dims == ("vector",)
    found, std = result["forward_parameters"].values, result["forward_parameters_std"].values
    assert np.isnan(found[3])
    assert (abs(found[:3] - widths) < 2.5 * std[:3]).all() and std[:3].max() < 0.1


def test_gaps_and_a_batch():
    other = gaussian_filter1d(STEPS, 1.5, mode="constant") + Y - BLURRED
    y = xr.DataArray([Y, other], dims=("run", "vector", "time")).where(rng.random(Y.shape[1]) > 0.2)
    result = mmv.solve(problem(ops.Parametric(blur, 2.0, 1.0), y, skipna=True))
    np.testing.assert_allclose(result["forward_parameters"], [WIDTH, 1.5], rtol=0.03)


def test_a_parameter_with_no_spread_stays():
    unknown = ops.Parametric(lambda p: blur(p[0]) * p[1], [2.0, 1.0], [1.0, 0.0])
    result = mmv.solve(problem(unknown))
    np.testing.assert_allclose(result["forward_parameters"], [WIDTH, 1.0], rtol=0.02)
    assert result["forward_parameters_std"][1] == 0


def test_workers_find_the_same(learned, client):
    result = mmv.solve(problem(ops.Parametric(blur, 1.5, 1.0)), std=True, client=client)
    for name in ("forward_parameters", "forward_parameters_std", "x", "std"):
        np.testing.assert_allclose(result[name], learned[name], atol=1e-6)


@pytest.mark.parametrize("stop", [5, 28, -2])
def test_a_run_resumes_in_any_stage(stop, learned, tmp_path, monkeypatch):
    posed, step, calls = problem(ops.Parametric(blur, 1.5, 1.0)), Shard.local_step, []

    def counted(shard, number, shared):
        calls.append(number)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return step(shard, number, shared)

    with monkeypatch.context() as patch:
        patch.setattr(Shard, "local_step", counted)
        if stop < 0:
            mmv.solve(posed, std=True)
            stop, calls = len(calls) + stop, []
        with pytest.raises(KeyboardInterrupt):
            mmv.solve(posed, std=True, store=tmp_path / "out", checkpoint_seconds=0)
    resumed = mmv.solve(posed, std=True, store=tmp_path / "out", resume=True)
    for name in ("forward_parameters", "x", "std"):
        np.testing.assert_allclose(resumed[name], learned[name], atol=1e-9)
    with pytest.raises(mmv.InputError, match="other settings"):
        mmv.solve(
            problem(ops.Parametric(blur, 1.5, 2.0)), std=True, store=tmp_path / "out", resume=True
        )


def test_a_shift_for_each_image_of_a_series():
    rows, columns = np.indices((24, 24))
    picture = 1.0 * (np.hypot(rows - 11, columns - 9) < 6) + 0.5 * (abs(rows + columns - 30) < 3)
    picture, frequencies = gaussian_filter1d(picture, 0.7, mode="wrap"), jnp.fft.fftfreq(24)

    def shift(pixels):
        ramp = jnp.exp(-2j * jnp.pi * pixels * frequencies)
        return ops.Function(lambda x: jnp.fft.ifft(ramp * jnp.fft.fft(x)).real, (24, 24))

    y = np.stack([picture, 0.8 * np.roll(picture, 1, 1), 1.2 * np.roll(picture, -1, 1)])
    y += 0.05 * np.random.default_rng(0).normal(size=y.shape)
    forwards = [ops.Parametric(shift, 0.0, std) for std in (0.0, 1.0, 1.0)]
    result = mmv.solve(mmv.Problem(y, forwards), mmv.ImagePrior())
    np.testing.assert_allclose(result["forward_parameters"], [0, 1, -1], atol=0.1)


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda: ops.Parametric(lambda w: np.eye(3) * float(w), 1.0, 1.0), "jax.numpy"),
        (lambda: ops.Parametric(blur, 1.0, -1.0), "must not be negative"),
        (lambda: ops.Parametric(blur, 1j, 1.0), "are real"),
        (lambda: ops.Parametric(blur_matrix, np.ones(101), 1.0), "from 1 to 100"),
        (lambda: mmv.Problem(Y, None, ops.Parametric(blur, 1.0, 1.0)), "only the forward"),
        (lambda: problem(ops.Parametric(blur, 1, 1) @ ops.Parametric(blur, 1, 1)), "several"),
        (
            lambda: mmv.sampling.at_map(problem(ops.Parametric(blur, 1.0, 1.0)), mmv.IAS()),
            "use mmvdist.solve",
        ),
    ],
)
def test_what_cannot_be_learned_is_refused(call, says):
    with pytest.raises(mmv.InputError, match=says):
        call()

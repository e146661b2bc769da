"""What `ImagePrior` must not do: erase a dim region, miss the noise level, run on or diverge."""

import numpy as np
import pytest
import xarray as xr
from scipy import fft

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.methods.image import evidence
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, head

ROWS, COLUMNS = np.indices((96, 96))
PICTURE = 0.2 + 0.004 * ROWS + 0.5 * (abs(ROWS - COLUMNS) < 9) - 0.3 * (COLUMNS % 40 < 12)
BLUR = ops.Convolution(np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256, PICTURE.shape)
LINES = (np.random.default_rng(0).random(96) < 0.3) | (abs(COLUMNS - 48) < 6)


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape)


def solve(y, forward=None, **options):
    return mmv.solve(mmv.Problem(y, forward, **options), mmv.ImagePrior())


@pytest.mark.parametrize("colours", [[1.0], [1.0, 0.6, 0.8]], ids=["grey", "colours"])
def test_a_large_region_at_half_the_noise_keeps_its_brightness(colours):
    dim, bright = np.hypot(ROWS - 32, COLUMNS - 32) < 26, np.hypot(ROWS - 76, COLUMNS - 76) < 16
    y = np.multiply.outer(colours, 0.05 * dim + bright) + 0.1 * noise(len(colours), 96, 96)
    x = solve(y, noise_variance=0.01)["x"].values[0]
    assert x[dim].mean() - x[~dim & ~bright].mean() > 0.8 * 0.05


@pytest.mark.parametrize("forward", [None, BLUR], ids=["as it is", "blurred"])
@pytest.mark.parametrize("constants", [[-3.0], [0.7, 1e3, -0.2]], ids=["grey", "colours"])
def test_a_constant_comes_back_as_just_that(forward, constants):
    truth = np.stack([PICTURE] * len(constants))
    added = np.reshape(constants, (-1, 1, 1)) + 0 * truth

    def found(images):
        y = images if forward is None else np.stack([forward @ one for one in images])
        return solve(y + 0.05 * noise(*truth.shape), forward)["x"].values

    np.testing.assert_allclose(found(truth + added) - added, found(truth), atol=1e-4)


def test_a_level_that_the_data_do_not_show_is_marked():
    mask = LINES.copy()
    mask[48, 48] = False
    forward = ops.Fourier(mask)
    with pytest.warns(mmv.ReliabilityWarning, match="say nothing of a constant"):
        solve((forward @ PICTURE + 0.01 * noise(96, 96) * mask)[None], forward)


@pytest.mark.parametrize("std", [0.02, 0.2])
@pytest.mark.parametrize("kind", ["as it is", "blurred", "gaps", "k-space"])
def test_it_finds_the_noise_level_of_one_image(kind, std):
    white, gaps = std * noise(3, 96, 96), np.where(noise(3, 96, 96)[2] > 0, np.nan, 0)
    fourier = ops.Fourier(LINES)
    y, forward = {
        "as it is": (PICTURE + white[0], None),
        "blurred": (BLUR @ PICTURE + white[0], BLUR),
        "gaps": (PICTURE + white[0] + gaps, None),
        "k-space": (fourier @ PICTURE + LINES * (white[0] + 1j * white[1]), fourier),
    }[kind]
    result = solve(y[None], forward, skipna=True)
    assert result.attrs["noise_variance"] == pytest.approx(std**2, rel=0.2)


@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning")
def test_pure_noise_ends_in_a_few_rounds():
    scan = noise(4, *SHAPE, 2) @ [1, 1j] * phantoms.lines()
    pictures = (solve(noise(1, 96, 96), noise_variance=level) for level in (None, 1.0))
    for result in (*pictures, mmv.mri.reconstruct(scan.astype("c8"))):
        assert result["converged"] and result.sizes["round"] <= 6


@pytest.mark.parametrize("noise_variance", [None, 1e-16])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_real_image_comes_back_from_exact_data(dtype, noise_variance):
    kspace = LINES * fft.fftshift(fft.fft2(fft.ifftshift(PICTURE), norm="ortho"))
    zero_filled = fft.fftshift(fft.ifft2(fft.ifftshift(kspace), norm="ortho")).real
    options = {"real": True, "noise_variance": noise_variance}
    result = solve(kspace[None].astype(dtype), ops.Fourier(LINES), **options)
    assert error(result["x"][0], PICTURE) < 0.015 * error(zero_filled, PICTURE)
    assert result["reliable"]


def radial_scan():
    kspace, points = phantoms.spokes(phantoms.to_images(phantoms.full_scan()), np.arange(40) * 1.94)
    variables = {"kspace": (("coil", "shot", "sample"), kspace.astype("c8"))}
    variables["trajectory"] = (("shot", "sample", "axis"), points.astype("f4"))
    return xr.Dataset(variables, attrs={"recon_shape": list(SHAPE)})


@pytest.mark.parametrize("kind", ["picture", "on the grid", "off the grid"])
@pytest.mark.filterwarnings("ignore::mmvdist.ReliabilityWarning")
@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
def test_a_fit_that_is_worse_than_its_start_is_marked(kind, monkeypatch):
    def run():
        if kind == "picture":
            y = abs(head())[None] + 0.01 * noise(*SHAPE)
            return mmv.solve(mmv.Problem(y), mmv.ImagePrior(), max_rounds=4)
        scan = phantoms.full_scan() * phantoms.lines() if kind == "on the grid" else radial_scan()
        return mmv.mri.reconstruct(scan, max_rounds=4)

    def overshooting(*arguments, solver=evidence.conjugate_gradients):
        x, residual = solver(*arguments)
        return 2 * x, residual

    assert "worse than the first guess" not in run().attrs.get("doubts", "")
    monkeypatch.setattr(evidence, "conjugate_gradients", overshooting)
    result = run()
    assert not result["reliable"] and "worse than the first guess" in result.attrs["doubts"]

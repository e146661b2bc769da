"""`ImagePrior` on problems that are not scans."""

import sys

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import lsqr

import mmvdist as mmv
from mmvdist import operators as ops
from tests.mri.phantoms import SHAPE, error, head

TRUTH = np.stack([abs(head(contrast=c)) for c in (0, 0.3, 0.6)])
NOISE = np.random.default_rng(0).normal(size=(2, *TRUTH.shape))


def best_smoothing(y, truth):
    """The error of the Gaussian filter whose width is tuned against the answer."""
    widths = np.arange(0.3, 2, 0.1)
    return min(error(scipy.ndimage.gaussian_filter(y, (0, w, w)), truth) for w in widths)


@pytest.mark.parametrize("noise_variance", [0.01, None])
def test_it_denoises_better_than_any_gaussian_filter(noise_variance):
    y = TRUTH + 0.1 * NOISE[0]
    result = mmv.solve(mmv.Problem(y, noise_variance=noise_variance), mmv.ImagePrior(), std=True)
    assert error(result["x"], TRUTH) < 0.395 * best_smoothing(y, TRUTH)
    assert result.attrs["noise_variance"] == pytest.approx(0.01, rel=0.25)
    assert np.mean(abs(result["x"] - TRUTH) < 1.645 * result["std"]) > 0.91
    edges = scipy.ndimage.morphological_gradient(TRUTH[0], 3) > 0.4
    theta = result["theta_image"].values
    assert np.median(theta[edges]) > 10 * np.median(theta[~edges])


def test_a_complex_image_from_half_of_its_fourier_coefficients():
    truth = np.stack([head(contrast=c) for c in (0, 0.3, 0.6)])
    mask = np.random.default_rng(0).random(SHAPE) < 0.5
    mask[17:24, 21:28] = True
    forward = ops.Fourier(mask)
    y = np.stack([forward @ x for x in truth]) + 0.01 * (NOISE[0] + 1j * NOISE[1]) * mask
    result = mmv.solve(mmv.Problem(y, forward, noise_variance=1e-4), mmv.ImagePrior())
    assert error(result["x"], truth) < 0.0685 * error([forward.H @ one for one in y], truth)


def test_colours_gain_from_their_covariance_in_a_volume_too():
    truth = np.stack([TRUTH, TRUTH[:, ::-1]], 1)
    problem = mmv.Problem(truth + 0.1 * NOISE.swapaxes(0, 1), noise_variance=0.01)
    learned, shared = (mmv.ImagePrior(group_covariance=kind) for kind in ("learn", None))
    errors = [error(mmv.solve(problem, prior)["x"], truth) for prior in (learned, shared)]
    assert errors[0] < 0.78 * errors[1]


def test_a_sparse_matrix_on_flat_vectors_takes_a_shape():
    blurs = [scipy.sparse.diags([1, 2, 3, 2, 1], range(-2, 3), (n, n), dtype=float) for n in SHAPE]
    forward = scipy.sparse.kron(*blurs).tocsr() / 81
    y = (forward @ TRUTH.reshape(3, -1).T).T + 0.01 * NOISE[0].reshape(3, -1)
    problem = mmv.Problem(y, forward, noise_variance=1e-4)
    damped = [[lsqr(forward, one, damp)[0] for one in y] for damp in (0.02, 0.05, 0.1)]
    best = min(error(np.reshape(x, TRUTH.shape), TRUTH) for x in damped)
    assert error(mmv.solve(problem, mmv.ImagePrior(SHAPE))["x"], TRUTH) < 0.615 * best
    with pytest.raises(mmv.InputError, match=r"give their shape"):
        mmv.solve(problem, mmv.ImagePrior())
    with pytest.raises(mmv.InputError, match=r"\(40, 40\)"):
        mmv.solve(problem, mmv.ImagePrior((40, 40)))


def test_a_noisy_photograph(shared, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(shared / "tools")])
    from linear_cases import draws

    (case,) = draws("denoising")
    problem = mmv.Problem(case.y, case.forward, noise_variance=case.noise_variance)
    x = mmv.solve(problem, mmv.ImagePrior((128, 128)))["x"].values
    assert error(x.reshape(case.truth.shape), case.truth) < 0.0535


def test_gaps_and_an_offset_with_the_noise_unknown():
    kept = np.random.default_rng(0).random(TRUTH.shape) < 0.5
    y = np.where(kept, 290 + TRUTH + 0.05 * NOISE[0], np.nan)
    result = mmv.solve(mmv.Problem(y, skipna=True), mmv.ImagePrior())
    nearest = scipy.ndimage.distance_transform_edt(~kept, (99, 1, 1), False, True)
    assert error(result["x"] - 290, TRUTH) < 0.322 * error(y[tuple(nearest)] - 290, TRUTH)
    assert result.attrs["noise_variance"] == pytest.approx(0.05**2, rel=0.25)


def test_colours_help_each_other_under_operators_of_different_forms():
    taps = [1, 2, 1], [1, 4, 6, 4, 1], [1]
    forwards = [ops.Convolution(np.outer(t, t) / sum(t) ** 2, SHAPE) for t in taps]
    y = np.stack([blur @ x for blur, x in zip(forwards, TRUTH, strict=True)]) + 0.05 * NOISE[0]
    together = mmv.solve(mmv.Problem(y, forwards, noise_variance=0.05**2), mmv.ImagePrior())
    alone = mmv.solve(mmv.Problem(y[1], forwards[1], noise_variance=0.05**2), mmv.ImagePrior())
    assert error(together["x"][1], TRUTH[1]) < 0.37 * error(alone["x"][0], TRUTH[1])


def test_a_transform_that_it_does_not_use_is_not_passed_over_in_silence():
    problem = mmv.Problem(TRUTH + 0.1 * NOISE[0], None, ops.Difference(SHAPE), 0.01)
    with pytest.warns(mmv.InputWarning, match="brings its own transform"):
        mmv.solve(problem, mmv.ImagePrior())

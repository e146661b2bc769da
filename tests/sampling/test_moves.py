"""The moves of large problems, on problems so small that plain NumPy can sample them too."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.sampling.moves.stencil import stencil_of
from tests.sampling.simulations import sample_by

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")


def plain_gibbs(y, forward, transform, noise, vartheta, outliers=None, draws=400, chains=150):
    """Draws of x as (draw, vector, unknown), under the inverse gamma prior with β = 1.

    `outliers` gives the precision of each measurement over that of the noise, from its residual.
    """
    rng, found = np.random.default_rng(0), []
    weights, precisions = np.ones((chains, len(transform))), np.ones((chains, *y.shape)) / noise
    for _ in range(draws):
        of_prior = (transform.T * weights[:, None]) @ transform
        back = forward.T * precisions[:, :, None]
        factor = np.linalg.cholesky(back @ forward + of_prior[:, None])
        normal = rng.normal(size=(chains, len(y), forward.shape[1], 1))
        x = np.linalg.solve(factor.mT, np.linalg.solve(factor, back @ y[..., None]) + normal)[
            ..., 0
        ]
        energy = ((x @ transform.T) ** 2).sum(1)
        weights = rng.gamma(1 + len(y) / 2, size=energy.shape) / (vartheta + energy / 2)
        if outliers:
            precisions = outliers(rng, (y - x @ forward.T) / noise**0.5) / noise
        found.append(x)
    return np.concatenate(found[draws // 3 :])


def assert_alike(tree, expected):
    """By mean absolute deviations, since heavy tails make standard ones noisy."""
    found = tree["posterior/x"].values.reshape(-1, *expected.shape[1:])
    assert abs((found.mean(0) - expected.mean(0)) / expected.std(0)).max() < 0.15
    np.testing.assert_allclose(*(abs(x - x.mean(0)).mean(0) for x in (found, expected)), rtol=0.1)


def test_moves_of_an_images_edges_leave_its_posterior_alone():
    truth = np.zeros((2, 3, 4))
    truth[:, 1:, 1:3] = np.reshape([1.0, 0.7], (2, 1, 1))
    blur, transform = (
        ops.Convolution(np.outer([1, 3, 1], [1, 3, 1]) / 25, (3, 4)),
        ops.Difference((3, 4)),
    )
    y = truth.reshape(2, -1) @ blur.to_matrix().T
    y += 0.12 * np.random.default_rng(0).normal(size=y.shape)
    problem = mmv.Problem(y.reshape(truth.shape), blur, transform, 0.12**2)
    tree = sample_by("edges", problem, mmv.GeneralizedGamma(-1, 1, 0.01), 100, 3000, 1)
    assert_alike(tree, plain_gibbs(y, blur.to_matrix(), transform.to_matrix(), 0.12**2, 0.01))


class Outliers:
    """The manual's model of them. Its two unknowns are drawn on a grid, and then the weights."""

    def __init__(self):
        for_share, for_spread = (each.ravel() for each in np.meshgrid(*[np.linspace(-3, 3, 9)] * 2))
        self.log_prior = -(for_share**2 + for_spread**2) / 2
        self.share = 0.3 / (1 + np.exp(2 - 1.5 * for_share))
        self.spread = 9 * (1 + np.exp(2 * for_spread + 1))

    def __call__(self, rng, noise):
        def densities(share, spread):
            sound = (1 - share) * np.exp(-(noise**2) / 2) / np.sqrt(2 * np.pi)
            return sound, share * (2 + noise**2 / spread) ** -1.5 / np.sqrt(spread)

        grid = (each[:, None, None, None] for each in (self.share, self.spread))
        logs = np.log(sum(densities(*grid))).sum((2, 3)) + self.log_prior[:, None]
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(0)
        share, spread = (each[chosen, None, None] for each in (self.share, self.spread))
        sound, wild = densities(share, spread)
        weights = rng.gamma(1.5, size=noise.shape) / (spread + noise**2 / 2)
        return np.where(rng.random(noise.shape) * (sound + wild) < wild, weights, 1)


def test_moves_of_a_record_with_outliers_leave_its_posterior_alone():
    """The banded sweep, the relocation of edges, and the move between spike and outlier."""
    y = np.repeat([[0, 0.8], [0.3, -0.4]], 5, axis=1)
    y += 0.3 * np.random.default_rng(1).normal(size=y.shape)
    y[0, 2], y[1, 2], y[1, 5] = 1.2, 1.3, 0.6
    problem = mmv.Problem(y, None, ops.Difference(10), 0.09, noise_model="student")
    tree = sample_by("banded", problem, mmv.GeneralizedGamma(-1, 1, 0.02), 100, 2500, 1)
    assert_alike(
        tree, plain_gibbs(y, np.eye(10), np.diff(np.eye(10), axis=0), 0.09, 0.02, Outliers())
    )


MASK = np.random.default_rng(0).random((7, 9)) < 0.6


@pytest.mark.parametrize(
    "forward",
    [
        ops.Fourier(MASK),
        ops.Convolution(np.arange(6.0).reshape(2, 3), (7, 9), boundary="wrap"),
        ops.Convolution(np.arange(6.0).reshape(2, 3), (7, 9), boundary="reflect"),
        ops.Convolution(np.arange(1.0, 5), 11),
    ],
)
def test_a_stencil_holds_the_columns_of_the_gram_matrix(forward):
    matrix, shape = forward.to_matrix(), forward.in_shape
    gram = matrix.conj().T @ matrix
    boxes = stencil_of(lambda image: (gram @ image.ravel()).reshape(1, *shape), shape, 1000)[0]
    for pixel, place in enumerate(np.ndindex(shape)):
        box = boxes[pixel % len(boxes)]
        column = np.pad(box, [(0, size - own) for size, own in zip(shape, box.shape, strict=True)])
        column = np.roll(column, np.subtract(place, np.array(box.shape) // 2), range(len(shape)))
        np.testing.assert_allclose(column.ravel(), gram[:, pixel], atol=1e-9)


def test_a_dense_matrix_has_no_stencil_within_a_few_probes():
    gram = np.cov(np.random.default_rng(0).normal(size=(40, 60)))
    assert stencil_of(lambda signal: (gram @ signal)[None], (40,), 9) is None


def test_chains_agree_on_the_edges_of_a_blurred_disc():
    rows, columns = np.indices((36, 36))
    truth = np.multiply.outer([0.6, 0.3], np.hypot(rows - 17.4, columns - 15.8) < 6)
    bell = np.exp(-(np.arange(-3, 4) ** 2) / 2)
    blur = ops.Convolution(np.outer(bell, bell) / bell.sum() ** 2, (36, 36), boundary="reflect")
    y = np.array([blur @ x for x in truth]) + 0.02 * np.random.default_rng(0).normal(
        size=truth.shape
    )
    problem = mmv.Problem(y, blur, ops.Difference((36, 36)), 0.02**2)
    tree = mmv.sample(problem, mmv.GeneralizedGamma(-1, 1, 1e-4), chains=2, draws=100, warmup=100)
    assert tree["summary/x_rhat"].max() < 1.2
    assert abs(tree["summary/x_mean"] - truth).max() < 0.15


def test_a_long_record_with_heavy_tailed_noise():
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.normal(size=(3, 6)), 200, axis=1)
    noise = 0.3 * rng.standard_t(3, truth.shape)
    problem = mmv.Problem(truth + noise, transform=ops.Difference(1200), noise_model="student")
    tree = mmv.sample(problem, chains=2, draws=150, warmup=150)
    summary = tree["summary"]
    assert np.sqrt(((summary["x_mean"] - truth) ** 2).mean()) < 0.3 / 5
    assert ((summary["x_lower"] < truth) & (truth < summary["x_upper"])).mean() > 0.85
    assert summary["x_ess"].median() > 100
    probability = tree["outlier_probability"].values
    assert probability[abs(noise) > 2].min() > 0.9 > 0.2 > probability[abs(noise) < 0.2].mean()
    assert tree["reliable"]

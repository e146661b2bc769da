"""The posterior under `ImagePrior`."""

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist import operators as ops
from mmvdist.engine import resources
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.sampling.chains import image
from tests.mri import phantoms
from tests.mri.phantoms import error
from tests.mri.test_series import SCAN, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")


def test_a_blurred_image_gets_the_estimates_error_and_intervals_that_hold():
    truth, rng = abs(phantoms.head())[None], np.random.default_rng(0)
    truth = truth + 0.1 * np.sin(phantoms.positions(phantoms.SHAPE)[0] * 12)
    blur = ops.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, phantoms.SHAPE)
    problem = mmv.Problem((blur @ truth[0])[None] + 0.02 * rng.normal(size=truth.shape), blur)
    tree = mmv.sample(problem, mmv.ImagePrior(), chains=2, draws=100, warmup=5)
    summary, estimate = tree["summary"], mmv.solve(problem, mmv.ImagePrior())["x"]
    assert error(summary["x_mean"], truth) < 1.05 * error(estimate, truth)
    assert np.quantile(summary["x_rhat"], 0.95) < 1.05
    assert ((summary["x_lower"] < truth) & (truth < summary["x_upper"])).mean() > 0.85
    assert summary["noise_variance_mean"] == pytest.approx(0.02**2, rel=0.3)
    assert np.ptp(tree["posterior"]["vartheta"].values) > 0
    assert tree["reliable"]
    new_data = tree["posterior_predictive/y"] - tree["observed_data/y"]
    assert 0.02 < new_data.std() < 2 * 0.02
    # The blur hides the finest detail, so the draws leave open how rough the image is.
    roughness = abs(tree["posterior/x"].diff("row")).mean(("vector", "row", "column"))
    assert roughness.quantile(0.95) > 1.25 * roughness.quantile(0.05)


def test_a_series_is_sampled_with_its_covariance():
    posed = mmv.mri.problem(SCAN, joint="echo")
    tree = mmv.sample(posed, mmv.ImagePrior(), chains=1, draws=24, warmup=1)
    assert tree["posterior"]["image"].dims == ("chain", "draw", "echo", "row", "column")
    assert tree["reliable"]
    estimate = mmv.solve(posed, mmv.ImagePrior())["image"]
    errors = [
        error(each.values[TRUTH > 0.1], TRUTH[TRUTH > 0.1]) for each in (tree["image"], estimate)
    ]
    assert errors[0] < 1.05 * errors[1]


def test_nuts_is_refused_by_name():
    with pytest.raises(mmv.InputError, match="no NumPyro model"):
        mmv.sample(mmv.Problem(np.ones((1, 8, 8))), mmv.ImagePrior(), sampler="nuts")


def test_the_fit_is_done_once_and_the_chains_start_apart(monkeypatch):
    fits, starts, begin, draw = [], [], ImageEvidence.init_local, image._with_drawn_weights

    def noted_fit(self, info, *rest):
        fits.append(info.entry)
        return begin(self, info, *rest)

    def noted_draw(frame, x, random):
        starts.append(np.array(x))
        return draw(frame, x, random)

    monkeypatch.setattr(ImageEvidence, "init_local", noted_fit)
    monkeypatch.setattr(image, "_with_drawn_weights", noted_draw)
    monkeypatch.setattr(resources, "cores", lambda: 1)  # so the chains run one after another
    mmv.mri.sample(mmv.mri.example_scan(32, 4, 2), chains=3, draws=4, warmup=6)
    assert set(fits) == {0}
    first, last = np.std(starts[::10], axis=0).mean(), np.std(starts[9::10], axis=0).mean()
    assert first > 1.5 * last

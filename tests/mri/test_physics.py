"""A scan's forward model: its samplings, its virtual coils, and terms that add an effect."""

from dataclasses import dataclass

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.backends import numba as backend
from mmvdist.engine.shard import Shard
from mmvdist.io.opening import as_scan
from mmvdist.mri.calibration.compression import compressed, strongest_coils
from mmvdist.mri.data.slices import Slices
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.sampling import OffGrid, OnGrid
from mmvdist.mri.physics.term import Term
from mmvdist.mri.scan_problem import ScanProblem
from tests.backends.test_whole_runs import radial
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, lines

rng = np.random.default_rng(0)


def on_grid(mask):
    (sampling,) = OnGrid.of([np.broadcast_to(mask, SHAPE)], np.zeros(SHAPE, bool))
    return sampling


POINTS = phantoms.spokes(np.zeros((1, *SHAPE)), np.arange(12) * np.pi / 12)[1].astype("f4")
SAMPLINGS = {
    "lines": on_grid(lines()),
    "points": on_grid(rng.random(SHAPE) < 0.4),
    "spokes": OffGrid(SHAPE, POINTS, rng.random(POINTS.shape[:2], np.float32)),
}


@pytest.mark.parametrize("name", SAMPLINGS)
def test_a_sampling_measures_the_dft_and_its_fast_gram_is_the_true_one(name):
    sampling, coils = SAMPLINGS[name], phantoms.sensitivities() * phantoms.head()
    if name == "spokes":
        kspace = phantoms.spokes(coils, np.arange(12) * np.pi / 12)[0]
    else:
        kspace = phantoms.to_kspace(coils) * np.fft.fftshift(sampling.measured)
    assert error(sampling.forward(coils), sampling.from_kspace(kspace)) < 1e-5
    assert error(sampling.to_kspace(sampling.forward(coils)), kspace) < 1e-5
    encoding = Encoding([sampling], phantoms.sensitivities()[None].astype("c8"))
    x = rng.standard_normal((1, 2, 1, np.prod(SHAPE)), np.float32)
    assert (
        error(encoding.gram(backend)(x), Unchanged(encoding, np.zeros(1)).gram(backend)(x)) < 1e-5
    )


def test_coils_are_dropped_only_where_noise_and_undersampling_allow():
    y, x = phantoms.positions(SHAPE)
    maps = 1 / (x + 1j * y - 2 * np.exp(2j * np.pi * np.arange(12) / 12)[:, None, None])
    maps = (maps / np.linalg.norm(maps, axis=0)).astype("c8")[None]
    half, ninth = ([on_grid(np.arange(SHAPE[1]) % every == 0)] for every in (2, 9))
    noisy, quiet, sparse = (
        compressed(strongest_coils(Encoding(samplings, maps), noise), maps)
        for samplings, noise in [(half, 1.0), (half, 1e-9), (ninth, 1.0)]
    )
    assert noisy.shape[1] <= 5 < quiet.shape[1]
    assert sparse.shape[1] >= 9
    x = rng.standard_normal((1, 2, 1, np.prod(SHAPE)), np.float32)
    assert error(*(Encoding(half, each).gram(backend)(x) for each in (noisy, maps))) < 5e-3


@dataclass(frozen=True)
class Unchanged(Term):
    def forward(self, images):
        return self.inner.forward(images)

    def adjoint(self, y):
        return self.inner.adjoint(y)


@dataclass(frozen=True)
class ShotPhases(Term):
    """Each shot is turned by its own angle. The parameters are (vector, shot)."""

    def factors(self):
        pairs = zip(self.parameters, self.samplings, strict=True)
        angles = np.stack([own[sampling.shots] for own, sampling in pairs])
        return np.exp(1j * angles[:, None]).astype("c8")

    def forward(self, images):
        return self.factors() * self.inner.forward(images)

    def adjoint(self, y):
        return self.inner.adjoint(self.factors().conj() * y)

    def gram(self, backend):
        return self.inner.gram(backend)

    def corrected(self, y):
        return self.inner.corrected(self.factors().conj() * y)


ANGLES = np.random.default_rng(1).uniform(-np.pi, np.pi, 24)
STILL = phantoms.full_scan(noise=0.01) * lines(24)


def turned(angles):
    kspace = STILL.copy()
    kspace[..., lines(24)] *= np.exp(1j * angles)
    return kspace


def with_term(scan, kind, angles):
    return ScanProblem(Slices(as_scan(scan)), [lambda model, vectors: kind(model, angles[None])])


@pytest.mark.parametrize("kind", ["columns", "rows", "spokes"])
def test_a_term_gives_each_shot_a_known_phase(kind):
    still, scan = (STILL.mT, turned(ANGLES).mT) if kind == "rows" else (STILL, turned(ANGLES))
    if kind == "spokes":
        still = radial()
        scan = still.assign(kspace=still["kspace"] * np.exp(1j * ANGLES)[:, None])
    expected = mmv.mri.reconstruct(still, std=True)
    found = mmv.solve(with_term(scan, ShotPhases, ANGLES), mmv.ImagePrior(), std=True)
    assert found["reliable"]
    assert error(found["image"], expected["image"].values) < 0.01
    assert found["image_std"].values.mean() == pytest.approx(
        expected["image_std"].values.mean(), rel=0.05
    )


@dataclass(frozen=True)
class LearnedPhases(ShotPhases):
    def learn(self, images, y):
        overlaps = np.sum(self.inner.forward(images).conj() * y, 1)[0]
        totals = np.zeros(self.parameters.shape[1], complex)
        np.add.at(totals, self.samplings[0].shots, overlaps)
        return np.angle(totals)[None]


@pytest.mark.filterwarnings(
    "ignore::mmvdist.ConvergenceWarning", "ignore::mmvdist.ReliabilityWarning"
)
def test_a_term_learns_and_a_checkpoint_keeps_what_it_has_learned(tmp_path, monkeypatch):
    scan = as_scan(turned(1.0 * np.isin(np.arange(24), [3, 6, 18, 20])))
    scan = mmv.mri.data.maps.with_maps(scan, phantoms.sensitivities())
    truth = phantoms.rss(phantoms.sensitivities() * phantoms.head())

    def image(kind, **options):
        problem = with_term(scan, kind, np.zeros(24))
        return mmv.solve(problem, mmv.ImagePrior(), tolerance=0, max_rounds=20, **options)["image"]

    learned, step = image(LearnedPhases).values, Shard.local_step
    assert error(learned, truth) < 0.371 * error(image(ShotPhases), truth)

    def interrupted(shard, number, shared):
        if number == 18:
            raise KeyboardInterrupt
        return step(shard, number, shared)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Shard, "local_step", interrupted)
        image(LearnedPhases, store=tmp_path / "out", checkpoint_seconds=0)
    assert error(image(LearnedPhases, store=tmp_path / "out", resume=True), learned) < 1e-6


def test_a_method_that_would_ignore_a_term_is_refused():
    with pytest.raises(mmv.InputError, match="only ImagePrior"):
        mmv.solve(with_term(STILL, ShotPhases, ANGLES), mmv.IAS())

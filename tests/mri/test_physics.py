"""A scan's forward model: its samplings, its virtual coils, and an object that moves."""

import numpy as np
import pytest
from scipy.ndimage import affine_transform

from mmvdist.backends import numba as backend
from mmvdist.mri.calibration.compression import compressed, strongest_coils
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.sampling import OffGrid, OnGrid
from mmvdist.mri.terms.pose import Pose, Rigid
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
    model = Encoding([sampling], phantoms.sensitivities()[None].astype("c8"))
    x = rng.standard_normal((1, 2, 1, np.prod(SHAPE)), np.float32)
    expected = model.adjoint(model.forward((x[:, 0] + 1j * x[:, 1]).reshape(1, 1, *SHAPE)))
    real, imaginary = model.gram(backend)(x).reshape(2, *SHAPE)
    assert error(real + 1j * imaginary, expected[0, 0]) < 1e-5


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


def test_a_pose_moves_an_image_as_scipy_does():
    y, x = phantoms.positions(SHAPE)
    blob = np.exp(-((y - 0.2) ** 2 + 2 * (x + 0.25) ** 2) / 0.03)
    middle, shift, angle = np.array(SHAPE) // 2, np.array([1.5, -2.25]), 0.2
    back = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    expected = affine_transform(blob, back, middle - back @ (middle + shift), order=5)
    rigid = Rigid(SHAPE, (), np.array([*shift, angle]))
    assert error(rigid.forward(blob), expected) < 1e-3
    assert error(rigid.adjoint(rigid.forward(blob)), blob) < 1e-6


def test_poses_that_are_seen_from_another_shot_move_the_object_alike():
    y, x = phantoms.positions(SHAPE)
    blob, poses = np.exp(-((y - 0.2) ** 2 + x**2) / 0.03), rng.normal(size=(3, 3)) * [1, 1, 0.1]
    there, relative = Rigid(SHAPE, (), poses[1]).forward(blob), Pose(poses).seen_from(1).values
    for pose, own in zip(poses, relative, strict=True):
        assert (
            error(Rigid(SHAPE, (), own).forward(there), Rigid(SHAPE, (), pose).forward(blob)) < 1e-4
        )


def test_a_moving_object_has_an_adjoint():
    shots = np.broadcast_to(np.arange(SHAPE[1]) % 3, SHAPE)
    frame = Acquisition(np.zeros((4, *SHAPE)), np.broadcast_to(lines(), SHAPE), SHAPE, shots=shots)
    frame = Pose(rng.normal(size=(3, 3)) * [2, 2, 0.05]).applied(frame)
    shading, x, y = (rng.normal(size=(n, *SHAPE, 2)) @ [1, 1j] for n in (1, 1, 4))
    model = encoding([frame], phantoms.sensitivities()[None], [3 + shading / abs(shading)])
    products = np.vdot(y, model.forward(x[None])), np.vdot(model.adjoint(y[None]), x)
    assert products[0] == pytest.approx(products[1], rel=1e-5)

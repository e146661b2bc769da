"""Spirals and EPI off resonance, and maps for spirals that undersample their centre."""

import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mmvdist as mmv
from mmvdist.arrays import as_parts, from_parts
from mmvdist.backends import jax as jax_backend
from mmvdist.backends import numba as numba_backend
from mmvdist.cli.main import main
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.field_map import with_field_map
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.physics.off_resonance import time_segments
from tests.io import samples
from tests.mri import phantoms
from tests.mri.echo_planar import SIZE, SPACING_US, STEPS, Scanner, coil_images, error

ROWS, COLUMNS = np.meshgrid(STEPS / SIZE, STEPS / SIZE, indexing="ij")
FIELD = 130 * np.exp(-(ROWS**2 + (COLUMNS - 0.1) ** 2) / 0.05) - 60 * ROWS
DWELL_US, SAMPLES = 12, 500
# Spirals do not reach the corners of k-space, so the images have nothing there.
WINDOW = np.clip((0.47 - np.hypot(ROWS, COLUMNS)) / 0.1, 0, 1)
IMAGES = phantoms.to_images(WINDOW * phantoms.to_kspace(coil_images(6)))
IMAGES *= phantoms.rss(IMAGES) > 0.02


def arms(count=5, turns=3.5):
    """(shot, sample, axis). Their windings lie 1.4 steps of the grid apart."""
    reach = np.sqrt(np.arange(SAMPLES) / SAMPLES)
    paths = reach / 2 * np.exp(2j * np.pi * (turns * reach + np.arange(count)[:, None] / count))
    return np.stack([paths.imag, paths.real], -1).astype(np.float32)


def measured(images, points, field, times):
    """The DFT under exp(−2πi f t), as a dense matrix."""
    cycles = points @ np.stack([ROWS, COLUMNS]).reshape(2, -1) * SIZE
    waves = np.exp(-2j * np.pi * (cycles + times[..., None] * field.ravel())) / SIZE
    return np.moveaxis(waves @ images.reshape(len(images), -1).T, -1, 0)


def spiral(field):
    kspace = measured(IMAGES, arms(), field, 1e-6 * DWELL_US * np.arange(SAMPLES))
    kspace += 0.001 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    variables = {"kspace": (("coil", "shot", "sample"), kspace.astype(np.complex64))}
    variables["trajectory"] = ("shot", "sample", "axis"), arms()
    return xr.Dataset(variables, attrs={"recon_shape": [SIZE, SIZE]})


@pytest.fixture(scope="module")
def blurred():
    return spiral(FIELD)


@given(st.integers(0, 2**32), st.floats(1, 2000), st.floats(-1, 1))
def test_a_few_segments_give_the_phase_at_every_time(seed, span, middle):
    random = np.random.default_rng(seed)
    field, times = span * (middle + random.random((3, 4))), random.uniform(-2e-3, 8e-3, (2, 150))
    weights, factors = time_segments(field, times)
    expected = np.exp(-2j * np.pi * np.multiply.outer(times, field))
    np.testing.assert_allclose(np.tensordot(weights, factors, (0, 0)), expected, atol=2e-4)
    assert len(weights) < 2 * 2 * span * 0.01 + 16


@pytest.mark.parametrize("backend", [numba_backend, jax_backend])
@pytest.mark.parametrize("is_on_grid", [False, True])
def test_the_model_and_its_gram_are_those_of_the_dense_matrix(backend, is_on_grid):
    points, times = arms(), np.broadcast_to(1e-5 * np.arange(SAMPLES), (5, SAMPLES))
    if is_on_grid:
        points, times = np.stack([ROWS, COLUMNS], -1), 0.02 * ROWS
    pattern, maps = np.ones(times.shape, bool), phantoms.sensitivities((SIZE, SIZE), 2).astype("c8")
    kspace = measured(maps * IMAGES[0], points, FIELD, times).astype(np.complex64)
    trajectory = None if is_on_grid else points
    frame = Acquisition(kspace, pattern, (SIZE, SIZE), trajectory, field=FIELD, times=times)
    model, x = encoding([frame], maps[None]), IMAGES[None, :1].astype(np.complex64)
    y = model.samplings[0].from_kspace(kspace)[None]
    assert phantoms.error(model.forward(x), y) < 1e-5
    assert np.vdot(model.adjoint(y), x) == pytest.approx(np.vdot(y, y), rel=1e-4)
    gram = model.gram(backend)(backend.asarray(as_parts(x.reshape(1, 1, -1), 1)))
    assert phantoms.error(from_parts(np.asarray(gram), 1).ravel(), model.adjoint(y).ravel()) < 1e-4


def test_a_spiral_that_undersamples_its_centre_gets_maps():
    result = mmv.mri.reconstruct(spiral(0 * FIELD))
    assert result.attrs["model"] == "sensitivities" and result.attrs["centre_drift"] < 0.05
    assert error(result, IMAGES) < 0.02


def test_a_coarse_field_map_undoes_the_blur_of_a_spiral(blurred):
    result = mmv.mri.reconstruct(blurred, field_map=FIELD[::2, ::2], dwell_us=DWELL_US)
    assert error(result, IMAGES) < 0.02 and result["reliable"]
    assert error(mmv.mri.reconstruct(blurred), IMAGES) > 0.06


@pytest.mark.filterwarnings("ignore::mmvdist.ConvergenceWarning")
@pytest.mark.parametrize(
    ("true", "given", "message"),
    [(FIELD, -FIELD, "with the other sign"), (0 * FIELD, FIELD, "better without its field map")],
)
def test_a_field_map_that_makes_it_worse_is_named(true, given, message):
    with pytest.warns(mmv.ReliabilityWarning, match=message):
        mmv.mri.reconstruct(spiral(true), field_map=given, dwell_us=DWELL_US, max_rounds=1)


def test_the_command_takes_the_times_from_a_raw_file_whose_arms_come_in_pieces(blurred, tmp_path):
    pieces = blurred["kspace"].values.reshape(6, 10, -1).swapaxes(0, 1)
    paths = arms().reshape(10, -1, 2)[..., ::-1].copy()
    readouts = [
        {"data": data, "traj": path, "sample_time_us": DWELL_US}
        for data, path in zip(pieces, paths, strict=True)
    ]
    xml = samples.header(samples.encoding((SIZE, SIZE, 1), trajectory="spiral"))
    samples.write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
    scipy.io.savemat(tmp_path / "field.mat", {"b0": FIELD})
    scan, store, field = (str(tmp_path / name) for name in ("scan.h5", "out.zarr", "field.mat"))
    assert main(["reconstruct", scan, store, "--field-map", field]) == 0
    assert error(xr.open_zarr(store, consolidated=False), IMAGES) < 0.02
    for changed in (["--field-map", field, "--dwell-us", "11"], []):
        assert main(["reconstruct", scan, store, "--resume", *changed]) == 2


@pytest.mark.parametrize("lines", [STEPS[::2], STEPS[::-2] - 1], ids=["rising", "falling"])
def test_a_field_map_undoes_the_distortion_of_epi(tmp_path, lines):
    scanner = Scanner().reference(IMAGES).train(IMAGES, lines=lines, field=2 * FIELD)
    scan = mmv.open_scan(scanner.write(tmp_path))
    assert error(mmv.mri.reconstruct(scan, field_map=2 * FIELD), IMAGES) < 0.03
    with pytest.warns(mmv.ReliabilityWarning, match="with the other sign"):
        assert error(mmv.mri.reconstruct(scan, field_map=-2 * FIELD), IMAGES) > 0.2


def test_an_array_on_the_grid_is_one_train_of_lines():
    readouts = Scanner(has_ghost=False).train(IMAGES, field=FIELD).readouts
    kspace = np.stack([readout["data"] for readout in readouts], 1)
    maps = phantoms.sensitivities((SIZE, SIZE), 6)
    result = mmv.mri.reconstruct(kspace, maps=maps, field_map=FIELD, dwell_us=SPACING_US / SIZE)
    assert error(result, IMAGES) < 0.03


def test_single_points_on_the_grid_have_no_times():
    kspace = phantoms.to_kspace(IMAGES) * (np.random.default_rng(0).random((SIZE, SIZE)) < 0.7)
    with pytest.raises(mmv.InputError, match="no lines"):
        mmv.mri.reconstruct(kspace, field_map=FIELD, dwell_us=5)


def test_each_slice_takes_its_own_map_in_any_formats_order(blurred, tmp_path):
    scan = blurred.assign(kspace=blurred["kspace"].expand_dims(slice=2, echo=3))
    maps = np.stack([FIELD, FIELD.T])
    scipy.io.savemat(tmp_path / "field.mat", {"b0": np.moveaxis(maps, 0, -1)})
    labelled = xr.DataArray(maps.T, dims=("column", "row", "slice"))
    for given_map in (maps, tmp_path / "field.mat", labelled):
        np.testing.assert_allclose(with_field_map(scan, given_map, 1)["field_map"], maps, atol=1e-4)
    with pytest.raises(mmv.InputError, match="needs 2 slice x 48 ky x 48 kx"):
        with_field_map(scan, FIELD, 1)


def test_a_map_is_continued_where_it_is_unknown(blurred):
    masked = np.where(abs(ROWS) < 0.3, 50.0, np.nan)
    np.testing.assert_allclose(with_field_map(blurred, masked, 1)["field_map"], 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field_map": FIELD}, "--dwell-us"),
        ({"dwell_us": 4}, "add --field-map"),
        ({"field_map": FIELD, "dwell_us": -1}, "--dwell-us is -1"),
        ({"field_map": np.ones((99, 99)), "dwell_us": 4}, r"shape \(99, 99\)"),
        ({"field_map": 1j * FIELD, "dwell_us": 4}, "no real numbers"),
        ({"field_map": FIELD, "dwell_us": 4000}, "past the limit of 100"),
        ({"field_map": FIELD, "dwell_us": 4, "method": "ias"}, "drop --field-map and --dwell-us"),
    ],
)
def test_bad_options_are_named(blurred, options, message):
    with pytest.raises(mmv.InputError, match=message):
        mmv.mri.reconstruct(blurred, **options)

import logging

import numpy as np
import pytest
import scipy.io
import xarray as xr

from mmvdist.cli.main import main
from mmvdist.errors import InputError, InputWarning
from mmvdist.io.opening import as_scan, open_scan
from tests.io import samples

K = samples.spokes()
POINTS = np.stack([K.imag, K.real], -1)
DATA = np.random.default_rng(0).normal(size=(4, *K.shape, 2)) @ [1, 1j]


def check(scan, points=POINTS, shape=(32, 32)):
    assert scan["kspace"].dims == ("coil", "shot", "sample")
    np.testing.assert_allclose(scan["kspace"], DATA, rtol=1e-6)
    np.testing.assert_allclose(scan["trajectory"], points, atol=1e-6)
    assert list(scan["axis"]) == ["kz", "ky", "kx"][-len(shape) :]
    assert scan.attrs["recon_shape"] == list(shape)


def test_matlab_asks_for_the_trajectory_that_it_holds(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"rawdata": DATA.T, "k": K.T, "w": abs(K.T)})
    for options in ({}, {"variable": "rawdata"}):
        with pytest.raises(InputError, match="add --trajectory k"):
            open_scan(tmp_path / "a.mat", **options)
    check(open_scan(tmp_path / "a.mat", trajectory="k"))
    assert (
        main(["convert", str(tmp_path / "a.mat"), str(tmp_path / "a.zarr"), "--trajectory=k"]) == 0
    )
    check(open_scan(tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    ("scale", "units"), [(1, "cycles"), (2 * np.pi, "radians"), (32, "pixels")]
)
@pytest.mark.filterwarnings("ignore:the units of the trajectory .* are a guess")
def test_evident_units_are_stated(tmp_path, caplog, scale, units):
    np.save(tmp_path / "data.npy", DATA)
    np.save(tmp_path / "points.npy", POINTS * scale)
    with caplog.at_level(logging.INFO, "mmvdist"):
        check(open_scan(tmp_path / "data.npy", trajectory=tmp_path / "points.npy"))
    assert f"read in {units}" in caplog.text


def test_other_units_are_asked_for(tmp_path):
    np.savez(tmp_path / "a.npz", data=DATA, path=1.5 * POINTS)
    with pytest.raises(InputError, match="--trajectory-units"):
        open_scan(tmp_path / "a.npz", trajectory="path")
    with pytest.raises(InputError, match="past the edge"):
        open_scan(tmp_path / "a.npz", trajectory="path", trajectory_units="cycles")
    scan = open_scan(
        tmp_path / "a.npz", trajectory="path", trajectory_units="radians", matrix="20,24"
    )
    check(scan, 1.5 * POINTS / (2 * np.pi), (20, 24))


def test_a_spiral_needs_its_matrix(tmp_path):
    spiral = (K[:, :1] * np.linspace(0, 1, 32)) * np.exp(9j * np.linspace(0, 1, 32))
    np.savez(tmp_path / "a.npz", data=DATA, k=spiral)
    with pytest.raises(InputError, match="--matrix"):
        open_scan(tmp_path / "a.npz", trajectory="k")
    scan = open_scan(tmp_path / "a.npz", trajectory="k", matrix=40)
    check(scan, np.stack([spiral.imag, spiral.real], -1), (40, 40))


def test_frames_with_their_own_trajectories(tmp_path):
    frames = np.stack([POINTS, -POINTS])
    np.savez(tmp_path / "a.npz", data=np.stack([DATA, 2 * DATA]), k=frames)
    scan = open_scan(tmp_path / "a.npz", trajectory="k", dims="frame,coil,shot,sample")
    check(scan.isel(frame=0))
    np.testing.assert_array_equal(scan["trajectory"], frames)


@pytest.mark.parametrize(
    ("points", "message"),
    [(POINTS[:5], "positions for"), (POINTS * np.nan, "not finite"), (abs(K), "no trajectory")],
)
def test_a_wrong_trajectory_is_refused(tmp_path, points, message):
    np.savez(tmp_path / "a.npz", data=DATA, path=points)
    with pytest.raises(InputError, match=message):
        open_scan(tmp_path / "a.npz", trajectory="path")
    with pytest.raises(InputError, match="neither an array"):
        open_scan(tmp_path / "a.npz", trajectory="other")


def test_barts_samples_lie_where_its_image_has_them(tmp_path):
    image = samples.coil_images(1, (16, 16))[0]
    samples.write_cfl(tmp_path / "image", image)
    samples.tool("bart", "traj", "-r", "-x16", "-y7", "path", cwd=tmp_path)
    samples.tool("bart", "nufft", "-s", "path", "image", "data", cwd=tmp_path)
    scan = open_scan(tmp_path / "data", trajectory=tmp_path / "path")
    assert scan.attrs["recon_shape"] == [16, 16]
    waves = np.exp(-2j * np.pi * scan["trajectory"].values[..., None] * (np.arange(16) - 8))
    direct = np.einsum("sny,snx,yx->sn", waves[..., 0, :], waves[..., 1, :], image)
    got = scan["kspace"].values[0]
    np.testing.assert_allclose(got / got[0, 8], direct / direct[0, 8], atol=1e-3)


@pytest.mark.parametrize("scale", [1, 32, 64])
@pytest.mark.filterwarnings("ignore:the units of the trajectory .* are a guess")
def test_ismrmrd_brings_its_trajectory_and_drops_its_weights(tmp_path, scale):
    paths = np.stack([K.real * scale, K.imag * scale, abs(K)], -1).astype(np.float32)
    readouts = [{"data": DATA[:, n], "traj": paths[n], "line": n} for n in range(9)]
    xml = samples.header(samples.encoding((64, 9, 1), (32, 32, 1), trajectory="radial"))
    samples.write_ismrmrd(tmp_path / "a.h5", xml, readouts)
    check(open_scan(tmp_path / "a.h5", trajectory_units="pixels" if scale == 64 else None))


def test_a_stack_of_stars_gets_kz_from_its_partitions(tmp_path):
    paths = np.stack([K.real, K.imag], -1).astype(np.float32)
    readouts = [{"data": DATA[:, n], "traj": paths[n], "partition": n % 4} for n in range(9)]
    xml = samples.header(samples.encoding((32, 32, 4), trajectory="radial"))
    samples.write_ismrmrd(tmp_path / "a.h5", xml, readouts)
    kz = np.broadcast_to((np.arange(9)[:, None, None] % 4 - 2) / 4, (9, 32, 1))
    check(open_scan(tmp_path / "a.h5"), np.concatenate([kz, POINTS], -1), (4, 32, 32))


def test_a_raw_file_without_a_trajectory_takes_one_from_a_file(tmp_path):
    xml = samples.header(samples.encoding((32, 32, 1), trajectory="radial"))
    samples.write_ismrmrd(tmp_path / "a.h5", xml, samples.lines(DATA))
    with pytest.raises(InputError, match="--trajectory FILE"):
        open_scan(tmp_path / "a.h5")
    np.save(tmp_path / "points.npy", POINTS)
    check(open_scan(tmp_path / "a.h5", trajectory=tmp_path / "points.npy"))


def test_the_radial_heart(shared):
    path = shared / "data" / "heart_12ch_radial.mat"
    scan, saved = open_scan(path, trajectory="k"), scipy.io.loadmat(path)
    np.testing.assert_array_equal(scan["kspace"], saved["rawdata"].T)
    np.testing.assert_array_equal(scan["trajectory"].sel(axis="kx"), saved["k"].real.T)
    assert scan.attrs["recon_shape"] == [256, 256]


@pytest.mark.parametrize(
    ("dims", "planar"),
    [(None, False), ("coil,partition,shot,sample", False), ("coil,kz,shot,sample", True)],
)
def test_a_stack_of_stars_is_one_volume(tmp_path, dims, planar):
    spokes, kz = samples.spokes(), (np.arange(6) - 3)[:, None, None] / 6
    points = np.stack(np.broadcast_arrays(kz, spokes.imag, spokes.real), -1)
    data = np.random.default_rng(0).normal(size=(4, 6, 9, 32, 2)) @ [1, 1j]
    np.save(tmp_path / "data.npy", data)
    np.save(tmp_path / "points.npy", points[0, ..., 1:] if planar else points * [17, 1, 1])
    scan = open_scan(tmp_path / "data.npy", trajectory=tmp_path / "points.npy", dims=dims)
    np.testing.assert_array_equal(scan["kspace"], data.reshape(4, 54, 32))
    np.testing.assert_allclose(scan["trajectory"], points.reshape(54, 32, 3))
    assert scan.attrs["recon_shape"] == [6, 32, 32]


def test_guessed_units_other_than_cycles_get_a_warning(tmp_path):
    np.save(tmp_path / "data.npy", DATA)
    np.save(tmp_path / "points.npy", POINTS * 32)
    with pytest.warns(InputWarning, match="--trajectory-units pixels") as caught:
        open_scan(tmp_path / "data.npy", trajectory=tmp_path / "points.npy")
    assert [warning.filename for warning in caught] == [__file__]


def test_a_trajectory_beside_cartesian_labels_is_left_out_with_a_warning():
    data = {"kspace": (("coil", "y", "x"), DATA), "trajectory": (("y", "x", "axis"), POINTS)}
    with pytest.warns(InputWarning, match="its trajectory is left out"):
        assert "trajectory" not in as_scan(xr.Dataset(data))
    check(as_scan(xr.Dataset(data), dims="coil,shot,sample"))


def test_cycles_per_metre_need_a_field_of_view(tmp_path):
    path = samples.spokes()
    np.savez(tmp_path / "scan.npz", kspace=np.ones((2, 9, 32), "c8"), k=path / 0.0075)
    scan = open_scan(tmp_path / "scan.npz", trajectory="k", fov_mm=240)
    np.testing.assert_allclose(scan["trajectory"][..., 0], path.imag, atol=1e-6)
    assert scan.attrs["recon_shape"] == [32, 32] and scan.attrs["voxel_size_mm"] == [7.5, 7.5]
    for options, message in [
        ({"trajectory_units": "1/m"}, "add its field of view"),
        ({"fov_mm": 0.24}, "give millimetres"),
        ({"fov_mm": "240,240,240"}, "as many sizes"),
    ]:
        with pytest.raises(InputError, match=message):
            open_scan(tmp_path / "scan.npz", trajectory="k", **options)

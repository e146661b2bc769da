import numpy as np
import pytest
import xarray as xr

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import reconstruct
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, error, full_scan, head, lines, rss, to_images, to_kspace

FULL = full_scan()
SCAN = FULL * lines()
TRUTH = rss(to_images(FULL))
DIMS = ("coil", "ky", "kx")


def gain(result, full, mask):
    """How many times nearer to the full scan's image the result is than zero-filling."""
    truth = rss(to_images(full))
    return error(rss(to_images(full * mask)), truth) / error(result["image"], truth)


@pytest.fixture(scope="module")
def result():
    return reconstruct(SCAN, std=True)


def test_it_unfolds_and_keeps_the_measured_samples(result):
    assert gain(result, FULL, lines()) > 15
    assert result.attrs["model"] == "sensitivities"
    assert result.attrs["map_sets"] == 1
    assert result["x"].dims == ("coil", "row", "column")
    assert result["theta"].dims == ("theta_band", "row", "column")
    np.testing.assert_allclose(to_kspace(result["x"].values) * lines(), SCAN, atol=1e-5)
    np.testing.assert_allclose(result["image"], rss(result["x"].values), atol=0.02)
    np.testing.assert_allclose(result["zero_filled"], rss(to_images(SCAN)), atol=1e-5)


def test_the_noise_is_learned_and_the_error_bars_hold(result):
    assert 0.5 < result.attrs["noise_variance"] / 0.003**2 < 4
    gaps, inside = abs(result["image"].values - TRUTH), TRUTH > 0.1
    gaps, std = gaps[inside], result["image_std"].values[inside]
    assert np.mean(gaps < 1.645 * std) > 0.96
    assert gaps.mean() < 0.0084 and std.mean() < 0.0255


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_do_not_matter(result, factor):
    scaled = reconstruct(SCAN * np.float32(factor), std=True)
    for name in ("image", "image_std"):
        assert error(scaled[name] / factor, result[name].values) < 1e-2 ** (2 - ("std" in name))


def test_lines_may_run_either_way(result):
    turned = reconstruct(SCAN.swapaxes(1, 2))
    assert error(turned["image"].T, result["image"].values) < 1e-5
    assert error(turned["theta_image"].T, result["theta_image"].values) < 1e-3


def test_a_full_scan_comes_back_as_it_is():
    assert error(reconstruct(FULL)["image"], TRUTH) < 1e-5


@pytest.mark.parametrize(
    "mask",
    [(np.arange(48) % 3 == 0) | lines(10), np.arange(48) >= 18],
    ids=["regular", "partial Fourier"],
)
def test_other_patterns(mask):
    assert gain(reconstruct(FULL * mask), FULL, mask) > 9.6


def test_one_coil_gains_from_its_smooth_phase():
    full, mask = full_scan(coils=1), np.arange(48) >= 18
    assert gain(reconstruct(full[0] * mask), full, mask) > 8


def test_an_object_larger_than_the_field_of_view_gets_a_second_set():
    full, mask = phantoms.folded_scan(), lines(28, 16)
    found = reconstruct(full * mask)
    assert found.attrs["map_sets"] == 2
    assert gain(found, full, mask) > 7.3


@pytest.mark.parametrize("shift", [-6, 9])
def test_the_echo_may_lie_off_the_middle(result, shift):
    moved = reconstruct(np.roll(SCAN, shift, -1))
    assert moved.attrs["model"] == "sensitivities"
    assert error(moved["image"], TRUTH) < 1.15 * error(result["image"], TRUTH)


def test_k_space_that_was_filtered_is_as_good_as_filtering_afterwards():
    full, window = full_scan(noise=0.03), np.outer(*map(np.hamming, SHAPE))
    mask, truth = (np.arange(48) % 3 == 0) | lines(12, 12), rss(to_images(full * window))
    afterwards = rss(to_images(to_kspace(reconstruct(full * mask)["x"].values) * window))
    before = reconstruct((full * mask * window).astype("c8"))["image"]
    assert error(before, truth) < 1.1 * error(afterwards, truth)


def test_reference_lines_or_given_maps_unfold_what_has_no_centre(tmp_path):
    mask = np.arange(48) % 2 == 0
    other_contrast = full_scan(head(contrast=0.5), seed=1) * lines(12, 12)
    scan = xr.Dataset({"kspace": (DIMS, FULL * mask), "calibration": (DIMS, other_contrast)})
    assert gain(reconstruct(scan), FULL, mask) > 80
    np.save(tmp_path / "maps.npy", np.moveaxis(phantoms.sensitivities(), 0, -1))
    assert gain(reconstruct(FULL * mask, maps=tmp_path / "maps.npy"), FULL, mask) > 86


def test_two_sets_of_maps_are_read_as_bart_writes_them(tmp_path):
    mask, sets = np.arange(48) % 2 == 0, np.zeros((*SHAPE, 1, 4, 2), "c8")
    sets[:, :, 0, :, 0] = np.moveaxis(phantoms.sensitivities(), 0, -1)
    (tmp_path / "maps.cfl").write_bytes(sets.tobytes("F"))
    (tmp_path / "maps.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sets.shape))}\n")
    found = reconstruct(FULL * mask, maps=tmp_path / "maps.cfl")
    assert found.attrs["map_sets"] == 2
    assert gain(found, FULL, mask) > 86


def test_a_noise_scan_tames_a_noisy_coil():
    levels = np.array([0.2, 0.003, 0.003, 0.003])
    noisy = full_scan(noise=levels[:, None, None]) * lines()
    scan = xr.Dataset({"kspace": (DIMS, noisy)})
    scan["noise_covariance"] = ("coil", "coil_"), np.diag(2 * levels**2)
    clean = rss(to_images(FULL[1:]))
    assert error(rss(reconstruct(scan)["x"].values[1:]), clean) < 0.0196


def test_the_mask_wins_and_an_oversampled_readout_is_cropped(result):
    padded = to_kspace(np.pad(to_images(FULL), [(0, 0), (20, 20), (0, 0)]))
    scan = xr.Dataset({"kspace": (DIMS, np.where(lines(), padded, np.nan))})
    scan = scan.assign(mask=("kx", lines().astype("u1"))).assign_attrs(recon_shape=[40, 44])
    assert error(reconstruct(scan)["image"], result["image"].values[:, 2:46]) < 1e-3


def test_a_volume_falls_into_planes_along_its_readout(monkeypatch):
    monkeypatch.setattr("mmvdist.mri.data.planes.IN_MEMORY", 1000)
    planes = np.stack([full_scan(head(contrast=c), seed=n) for n, c in enumerate((0, 0.2, 0.4))], 2)
    volume = xr.DataArray(to_kspace(planes, (2,)) * lines(), dims=("coil", "kz", "ky", "kx"))
    found = reconstruct(volume.assign_attrs(readout="ky"))
    assert found["image"].dims == ("depth", "row", "column")
    assert found["x"].dims == ("coil", "depth", "row", "column")
    for place in range(3):
        alone = reconstruct(planes[:, :, place] * lines())["image"].values
        assert error(found["image"][:, place], alone) < 1e-3


def test_radial_spokes():
    images = phantoms.sensitivities() * head()
    kspace, points = phantoms.spokes(images, np.arange(24) * np.pi / 24)
    scan = xr.Dataset({"kspace": (("coil", "shot", "sample"), kspace)})
    scan["trajectory"] = ("shot", "sample", "axis"), points
    found = reconstruct(scan.assign_attrs(recon_shape=list(SHAPE)))
    assert found.attrs["model"] == "sensitivities"
    assert error(found["image"], rss(images)) < 0.0287


@pytest.mark.parametrize(
    "method", ["ias", "gsbl", "l21", "variational", mmv.IAS(sharing="separate")]
)
def test_the_papers_model(method):
    found = reconstruct(SCAN, method, tolerance=5e-3)
    assert gain(found, FULL, lines()) > 1.4
    assert method in ("l21", "variational") or found["theta_image"].shape == SHAPE
    np.testing.assert_allclose(to_kspace(found["x"].values) * lines(), SCAN, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the scan has dead coils 2, 3")
def test_coils_split_among_workers_even_if_some_are_dead(client):
    scan = SCAN * np.array([1e12, 1e12, 0, 0], "f4")[:, None, None]
    alone = reconstruct(scan, "ias")["image"].values
    assert error(reconstruct(scan, "ias", client=client)["image"], alone) < 1e-3
    assert error(alone / 1e12, rss(to_images(FULL[:2]))) < 0.0166


@pytest.mark.parametrize(
    ("scan", "options", "words"),
    [
        (np.where(lines(), np.nan, FULL), {}, "NaN"),
        (np.where(lines(), np.inf, FULL), {"method": "ias"}, "infinity"),
        (0 * FULL, {}, "zero"),
        (0 * FULL, {"method": "ias"}, "zero"),
        (SCAN, {"method": "sense"}, "'auto'"),
        (SCAN, {"joint": "echo"}, "no batch dimension 'echo'"),
        (SCAN, {"maps": np.ones((3, *SHAPE))}, "4 coil"),
        (SCAN, {"maps": np.zeros((4, *SHAPE))}, "all zero"),
        (SCAN, {"maps": np.ones((4, *SHAPE)), "method": "ias"}, "--method auto"),
    ],
)
def test_bad_input_is_named(scan, options, words):
    with pytest.raises(mmv.InputError, match=words):
        reconstruct(scan, **options)


def test_the_command_writes_a_store_and_keeps_it(result, tmp_path, capsys):
    np.save(tmp_path / "scan.npy", SCAN)
    words = ["reconstruct", str(tmp_path / "scan.npy"), str(tmp_path / "out.zarr"), "--std"]
    assert main(words) == 0
    assert "used coil sensitivities" in capsys.readouterr().err
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert stored.attrs["source"] == "scan.npy"
    assert error(stored["image_std"], result["image_std"].values) < 1e-4
    assert main(words) == 2
    assert main([*words, "--resume"]) == 0


def test_reconstruct_is_three_public_calls(result):
    problem = mmv.mri.problem(SCAN)
    found = mmv.mri.image(problem, mmv.solve(problem, mmv.ImagePrior()))
    np.testing.assert_array_equal(found["image"], result["image"])
    with pytest.raises(mmv.InputError, match="not of this problem"):
        mmv.mri.image(mmv.mri.problem(SCAN[:, 4:36]), found)


@pytest.mark.parametrize("method", [mmv.Evidence(), mmv.IAS(), mmv.Horseshoe()], ids=repr)
def test_any_method_solves_the_problem_of_a_scan(method):
    problem = mmv.mri.problem(SCAN)
    found = mmv.mri.image(problem, mmv.solve(problem, method, tolerance=5e-3))
    assert gain(found, FULL, lines()) > 2.05


def test_a_scans_problem_has_a_problems_attributes_or_says_why_not():
    problem = mmv.mri.problem(SCAN)
    assert isinstance(problem, mmv.Problem)
    assert (problem.shape, problem.vectors, problem.real) == (SHAPE, 1, False)
    assert problem.noise_variance is None
    for name in ("forwards", "transforms"):
        with pytest.raises(mmv.InputError, match="exist only on the worker"):
            getattr(problem, name)

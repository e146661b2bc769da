"""Maps from echoes: against known tissue, against SciPy, and from a scan with their intervals."""

import dask
import jax.numpy as jnp
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

import mmvdist as mmv
from mmvdist.cli.main import main
from mmvdist.mri import fit
from tests.mri import phantoms
from tests.mri.phantoms import SHAPE, full_scan, lines

Y, X = phantoms.positions(SHAPE)
TIMES = 15.0 * np.arange(1, 7)
DENSITY = abs(phantoms.head()) * (1 + 0.2 * np.sin(14 * X + 9 * Y**2))
INSIDE, T2 = DENSITY > 0.1, 60 + 25 * np.sin(4 * X) * np.cos(3 * Y) + 20 * (DENSITY < 0.7)
DECAY = DENSITY * np.exp(-TIMES[:, None, None] / T2 + 1j * (Y + X * Y))
FAT = np.where(DENSITY > 0.7, 0.9, 0.05 + 0.3 * (X > 0.3))
R2_STAR = 40 + 15 * X


def noise(shape, level, seed=0):
    return level * (np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j])


def labelled(echoes, times=TIMES):
    dims = ("slice", "echo", "row", "column")[-echoes.ndim :]
    return xr.DataArray(echoes, {"echo_time_ms": ("echo", times)}, dims)


def water_and_fat(times_ms, tesla, field, sign=-1):
    """The six peaks of Hamilton et al. (2011)."""
    ppm, shares = [-3.8, -3.4, -2.6, -1.94, -0.39, 0.6], [0.087, 0.693, 0.128, 0.004, 0.039, 0.048]
    seconds = np.asarray(times_ms)[:, None, None] / 1e3
    fat = sum(
        s * np.exp(2j * np.pi * 42.577 * tesla * p * seconds)
        for p, s in zip(ppm, shares, strict=True)
    )
    echoes = DENSITY * (1 - FAT + FAT * fat) * np.exp((2j * np.pi * field - R2_STAR) * seconds)
    return (echoes if sign > 0 else echoes.conj()) * np.exp(1j * (2 * X - Y))


def discs_held(maps, name, truth, radius=3):
    rows, columns = np.indices(SHAPE)
    held = []
    for row, column in np.argwhere(INSIDE)[::12]:
        disc = (np.hypot(rows - row, columns - column) <= radius) & INSIDE
        found = mmv.sampling.region_mean(maps, disc, variable=name)
        held.append(found["lower"] <= truth[disc].mean() <= found["upper"])
    return np.mean(held)


def reconstructed(echoes, times, level, **options):
    full = np.stack([full_scan(echo, noise=level, seed=n) for n, echo in enumerate(echoes)])
    masks = np.stack([lines(18, 10, seed=n) for n in range(len(full))])[:, None, None]
    scan = xr.DataArray(
        full * masks, {"echo_time_ms": ("echo", times)}, ("echo", "coil", "ky", "kx")
    )
    return mmv.mri.reconstruct(scan, joint="echo", std=True, **options)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("echoes") / "result.zarr"
    reconstructed(DECAY, TIMES, 0.025, store=path)
    return path


def test_t2_of_a_noisy_scan_is_unbiased_and_its_intervals_hold(store):
    maps = fit(store, "t2").compute()
    assert np.median((maps["t2_ms"] / T2).values[INSIDE]) == pytest.approx(1, abs=0.015)
    assert maps["t2_ms_draws"].dims == ("error_draw", "row", "column")
    assert maps["t2_ms"].attrs == maps["t2_ms_std"].attrs == {"units": "ms"}
    assert (
        0.8 < np.mean((abs(maps["t2_ms"] - T2) < 1.645 * maps["t2_ms_std"]).values[INSIDE]) < 0.97
    )
    assert 0.8 < discs_held(maps, "t2_ms", T2) < 0.99


def test_the_intervals_of_fat_and_r2_star_hold():
    times = 1.5 + 2.2 * np.arange(6)
    result = reconstructed(water_and_fat(times, 1.5, 40 * Y), times, 0.01)
    maps = fit(result, "fat-water", field_strength_t=1.5).compute()
    assert np.median(abs(maps["fat_fraction"] - FAT).values[INSIDE]) < 0.015
    assert (
        discs_held(maps, "fat_fraction", FAT) > 0.8 and discs_held(maps, "r2_star", R2_STAR) > 0.8
    )


def test_it_is_the_least_squares_fit_of_scipy():
    echoes = abs(DECAY) + noise(DECAY.shape, 0.01).real
    maps = fit(labelled(echoes)).compute()
    for row, column in np.argwhere(INSIDE)[::97]:
        best, _ = curve_fit(
            lambda t, a, t2: a * np.exp(-t / t2), TIMES, echoes[:, row, column], (1, 50)
        )
        found = [maps[name].values[row, column] for name in ("amplitude", "t2_ms")]
        np.testing.assert_allclose(found, best, 1e-3)


def test_echoes_that_sink_into_the_noise_leave_no_floor():
    times = 10.0 * np.arange(1, 25)
    echoes = np.exp(-times[:, None, None] / 30 + 1j * (times[:, None, None] * X / 50 + Y))
    echoes = echoes + noise(echoes.shape, 0.06)
    with_phase, without = (fit(labelled(e, times))["t2_ms"].values for e in (echoes, abs(echoes)))
    assert np.median(without) > 31.5
    assert np.median(with_phase) == pytest.approx(30, rel=0.015)


@given(st.integers(-12, 12), st.permutations(range(6)), st.integers(0, 99))
def test_t2_needs_no_units_no_order_and_no_smooth_phase(power, order, seed):
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((6, 1, 1)))
    steep = np.exp(1j * TIMES[:, None, None] / 15 * 20 * X * (abs(Y) < 0.2))
    echoes = (10.0**power * DECAY * phases * steep).astype("c8")
    found = fit(labelled(echoes[order], TIMES[order]), "t2-star")["t2_star_ms"].values
    np.testing.assert_allclose(found[INSIDE], T2[INSIDE], 2e-3)
    assert np.isnan(found[DENSITY == 0]).all()


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    ("times", "tesla"),
    [(2.9 + 3.2 * np.arange(5), 1.5), (1.1 * np.arange(1, 7), 3), ([1.2, 2.9, 4.1, 6.3], 1.5)],
)
def test_a_field_larger_than_the_shift_of_fat_swaps_nothing(times, tesla, sign):
    field = tesla * 190 * X * np.cos(Y)
    echoes = water_and_fat(times, tesla, field, sign) + noise((len(times), *SHAPE), 0.001)
    maps = fit(labelled(echoes, times), "fat-water", field_strength_t=tesla).compute()
    assert maps["field_sign"] == sign
    for name, truth, bound in (
        ("fat_fraction", FAT, 0.04),
        ("r2_star", R2_STAR, 12),
        ("field_hz", field, 3),
    ):
        assert abs(maps[name] - truth).values[INSIDE].max() < bound


def test_real_echoes_of_a_spine_have_fat_under_the_skin_and_water_in_the_cord(shared):
    stated = scipy.io.loadmat(shared / "data/spine_5echo.mat", simplify_cells=True)["imDataParams"]
    echoes = labelled(np.moveaxis(stated["images"][:, :, 1], -1, 0), 1e3 * stated["TE"])
    fraction = fit(echoes, "fat-water", field_strength_t=1.494)["fat_fraction"].values
    assert fraction[125:135, 46:54].min() > 0.7 and fraction[10:35, 85:95].max() < 0.2


def recovery(times, level=1.0, t1_ms=50.0):
    return level * (1 - jnp.exp(-times / t1_ms))


def turning(times, size, hertz):
    return size * jnp.exp(2j * jnp.pi * hertz * times / 1e3)


def test_a_model_of_ones_own_may_be_real_or_complex():
    echoes = 1e-6 * (1 + DENSITY) * (1 - np.exp(-TIMES[:, None, None] / T2)) * np.exp(1j * Y)
    for guess in (None, {"t1_ms": lambda echoes: 15 * echoes[-1] / echoes[0]}):
        maps = fit(labelled(echoes), recovery, guess=guess).compute()
        np.testing.assert_allclose(maps["t1_ms"], T2, 1e-3)
        np.testing.assert_allclose(maps["level"], 1e-6 * (1 + DENSITY), 1e-3)
    echoes = 2 * np.exp(2j * np.pi * 3 * X * TIMES[:, None, None] / 1e3)
    maps = fit(labelled(echoes), turning, guess={"size": 1, "hertz": 0})
    np.testing.assert_allclose(maps["hertz"], 3 * X, atol=1e-3)


def test_it_is_lazy_by_slice_and_the_same_on_workers(client, tmp_path):
    times = 1.5 + 2.2 * np.arange(4)
    slices = np.stack([water_and_fat(times, 1.5, field * Y) for field in (30, -50, 0)])
    slices[2] = np.nan

    def refuse(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        maps = fit(labelled(slices, times), "fat-water", field_strength_t=1.5)
    assert maps["fat_fraction"].chunks[0] == (1, 1, 1) and "fat_fraction_std" not in maps
    there = fit(
        labelled(slices, times),
        "fat-water",
        field_strength_t=1.5,
        client=client,
        store=tmp_path / "a",
    )
    xr.testing.assert_allclose(there, maps.compute(), atol=1e-3)
    assert there["r2_star"].attrs["units"] == "1/s" and there["r2_star"][2].isnull().all()


@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_the_command_and_exports_with_units(store, tmp_path, capsys):
    out, words = tmp_path / "maps.zarr", ["--echo-times-ms", "30,60,90,120,150,180"]
    assert main(["fit", str(store), str(out), "--model", "t2", *words]) == 0
    t2 = xr.open_zarr(out, consolidated=False)["t2_ms"].values
    assert np.median((t2 / T2)[INSIDE]) == pytest.approx(2, abs=0.03)
    for again in (out, store):
        assert main(["fit", str(store), str(again)]) == 2
    assert "exists" in capsys.readouterr().err
    for name in ("t2.nii", "t2.mat", "t2.dcm"):
        assert main(["export", str(out), str(tmp_path / name)]) == 0
    assert b"t2_ms in ms" in nibabel.load(tmp_path / "t2.nii").header["descrip"].item()
    assert scipy.io.loadmat(tmp_path / "t2.mat")["units"] == "ms"
    file = pydicom.dcmread(tmp_path / "t2.dcm/000001.dcm")
    (mapping,) = file.RealWorldValueMappingSequence
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "ms"
    np.testing.assert_allclose(file.pixel_array * mapping.RealWorldValueSlope, t2, atol=0.1)


def test_the_maps_of_a_doubtful_result_are_doubtful():
    result = labelled(DECAY).to_dataset(name="image_complex")
    result["reliable"] = "echo", np.arange(6) != 2
    result.attrs["doubts"] = ["", "", "it moved", "", "", ""]
    with pytest.warns(mmv.ReliabilityWarning, match="it moved"):
        assert not fit(result)["reliable"]


ECHOES = labelled(DECAY)


@pytest.mark.parametrize(
    ("result", "model", "options", "words"),
    [
        (ECHOES, "t1", {}, "model is one of"),
        (ECHOES.drop_vars("echo_time_ms"), "t2", {}, "--echo-times-ms"),
        (ECHOES.isel(echo=0), "t2", {}, "single image"),
        (ECHOES, "t2", {"echo_times_ms": "1,2"}, "one for each echo"),
        (ECHOES, "t2", {"echo_times_ms": [5] * 6}, "2 different echo times"),
        (ECHOES, "t2", {"echo_times_ms": range(-1, 5)}, "from 0 on"),
        (ECHOES, "t2", {"field_strength_t": 3}, "only the model fat-water"),
        (ECHOES, "fat-water", {}, "--field-strength-t"),
        (ECHOES, "fat-water", {"field_strength_t": 1500}, "give tesla"),
        (ECHOES[:2], "fat-water", {"field_strength_t": 3}, "3 different echo times"),
        (abs(ECHOES), "fat-water", {"field_strength_t": 3}, "no phase"),
        (ECHOES.to_dataset(name="image"), "t2", {}, "no image_complex"),
        (ECHOES, turning, {}, "size needs a start"),
        (ECHOES, lambda t, a=1.0: np.exp(-t * a), {}, "jax.numpy"),
        (ECHOES, lambda t, a=1.0: a, {}, "array of 6 echoes"),
        (ECHOES, lambda t, misfit=1.0: t * misfit, {}, "rename"),
    ],
)
def test_a_wrong_call_is_explained(result, model, options, words):
    with pytest.raises(mmv.InputError, match=words):
        fit(result, model, **options)

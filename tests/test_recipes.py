"""Each recipe runs with --quick, prints figures within known bounds, and draws its pictures.

A bound comes from a paper, from the simulation's truth, or from a baseline that the recipe computes
without mmvdist. A new recipe needs a function here, marked with `bounds_of`.
"""

import ast
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import mmvdist as mmv

FOLDER = Path(__file__).parents[1] / "recipes"
RECIPES = sorted(FOLDER.glob("*.py"))
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
ABSOLUTE_PATH = re.compile(r"(?<![\w.])/[\w.-]+/")
BOUNDS = {}
STORES = {"sea_temperature": ["sea_temperature.zarr"]}  # what a recipe writes beside its pictures


def bounds_of(recipe, pictures=None):
    """Mark the check of what `recipe` prints. It draws `pictures`, or one of its own name."""

    def register(check):
        BOUNDS[recipe] = check, pictures or [recipe]
        return check

    return register


def after(printed, *labels):
    """The numbers on the rest of the line, once each of `labels` has been found in turn."""
    for label in labels:
        assert label in printed, f"the recipe did not print {label!r}"
        printed = printed.split(label, 1)[1]
    numbers = NUMBER.findall(printed.split("\n", 1)[0])
    assert numbers, f"no number follows {labels}"
    return np.array(numbers, float)


@bounds_of("block_sparse")
def block_sparse(printed):
    """What Zhang and Rao (2013) find in sections V-A to V-D."""
    draws = after(printed, "V-A (draws:")[0]
    assert after(printed, "V-A", "75 non-zeros: exact in")[0] == draws
    assert after(printed, "V-A", "100 non-zeros", "right blocks in")[0] == draws
    learned, ignored = after(printed, "V-B", "bo, learned")
    assert learned >= 0.75  # the authors' program succeeds in 95% of draws
    assert learned > ignored
    for snr in (5, 15):
        oracle, found = after(printed, "V-C", f"= {snr}: true support")
        assert found < 0.76 * oracle
    oracle, plain = after(printed, "V-D", "true support")[:2]
    for size in (4, 8):
        assert after(printed, "V-D", f"EBSBL({size}) bo")[0] < 0.84 * min(plain / 2, 2 * oracle)


@bounds_of("cluster_job")
def cluster_job(printed):
    assert "1 of 3 problems failed\nslice=1:" in printed
    resumed = after(printed, "by slice, resumed")
    assert len(resumed) == 3
    assert all(resumed < 0.75 * after(printed, "by slice, zero-filled"))


@bounds_of("colour_photograph")
def colour_photograph(printed):
    assert after(printed, "restored")[0] < 0.77 * after(printed, "interpolated")[0]


@bounds_of("compressed_eeg")
def compressed_eeg(printed):
    error = after(printed, "BSBL")[0]
    assert error < 0.036  # the authors' program has 0.086 over all epochs
    assert error < after(printed, "least squares")[0] / 4
    assert 80 <= after(printed, "90% interval")[0] <= 97


@bounds_of("deblurring")
def deblurring(printed):
    """Glaubitz and Gelb (2024), section 6.2: sharing lowers the error of every method."""
    blurred = after(printed, "the data as they are")[0]
    for method in ("IAS, r = 1", "IAS, r = −1", "GSBL"):
        separate, _, joint = after(printed, method)[::2]
        assert joint < separate < blurred
        assert joint < 0.64 * blurred


@bounds_of("design_lines", pictures=["design_lines", "design_order"])
def design_lines(printed):
    """Seeger and Nickisch (2011), section 7.4: a design beats the central lines."""
    assert after(printed, "designed")[0] < 0.63 * after(printed, "low-pass")[0]


@bounds_of("direction_of_arrival")
def direction_of_arrival(printed):
    assert after(printed, "found at").tolist() == [-20, 10, 15]
    # 1,600 real samples give the variance to 4%.
    assert after(printed, "noise variance")[0] == pytest.approx(1, abs=0.12)


@bounds_of("false_images")
def false_images(printed):
    suspicion = after(printed, "suspicion")
    assert (suspicion > 2).tolist() == [True] * 5 + [False] * 5
    # Inverting one honest vector leaves noise of deviation 0.5 on an image of at most 20.
    best = after(printed, "the best vector")[0]
    assert best < 0.5 / 20 < after(printed, "a false vector")[0]
    assert after(printed, "VBJS, p = 1")[0] < 0.116 * best
    assert after(printed, "VBJS, p = 2")[0] < 0.48 * best


@bounds_of("false_vectors")
def false_vectors(printed):
    """Gelb and Scarnati (2018), tables 1 and 2. Those are single draws, and so are ours."""
    _, l21, _, edges, _, reciprocal, _, pooled = after(printed, "binary")
    assert edges < 0.0087  # the paper has 0.0108
    assert reciprocal < 0.052  # and 0.0499
    assert pooled < edges < l21 / 2
    for settings in ("its settings", "our defaults"):
        alone, l1, l2, _, l2_reciprocal = after(printed, f"table 2, {settings}")
        assert [alone, l2, l2_reciprocal] == pytest.approx([0.0692, 0.0716, 0.0959], rel=0.3)
        assert l1 < min(alone, 0.0544)  # the paper has 0.0536
    # Three fitted heights leave a χ with 3 degrees of freedom, and the signal's norm is 7.
    chi_mean = np.sqrt(8 / np.pi)
    expected = np.sqrt(0.75 / 2) * chi_mean / 7
    assert after(printed, "oracle's relative error")[0] == pytest.approx(expected, rel=0.03)


@bounds_of("fetal_ecg")
def fetal_ecg(printed):
    least_squares = after(printed, "least squares")
    for name in ("jointly", "separately"):
        errors = after(printed, name)
        assert all(errors < least_squares / 5)
        assert errors[-1] < 0.037 * least_squares[-1]  # the means


@bounds_of("phase_transition")
def phase_transition(printed):
    """Glaubitz and Gelb (2024), section 6.3: joint recovery needs fewer measurements."""
    measurements = after(printed, "measurements")
    separate, joint = after(printed, "separate, L = 4"), after(printed, "joint, L = 4")
    assert all(joint >= separate)
    assert any(joint > separate)
    assert all(joint[measurements > 60] == 1)
    assert separate[-1] == 1  # every coefficient is measured


@bounds_of("radial_phantom")
def radial_phantom(printed):
    """Glaubitz and Gelb (2024), section 6.4: joint beats separate, and both beat least squares."""
    least_squares = after(printed, "least squares")[0]
    for method in ("IAS", "GSBL"):
        separate = after(printed, f"{method}, separate")[0]
        assert after(printed, f"{method}, joint")[0] < separate < least_squares / 3


@bounds_of("sea_temperature")
def sea_temperature(printed):
    """The file that the recipe makes has three western longitudes and four eastern ones."""
    assert after(printed, "cells").tolist() == [39, 9]
    assert after(printed, "reliable").tolist() == [7, 7]
    # Taking out each month's mean over 9 years leaves 8/9 of the noise's variance.
    assert after(printed, "noise")[0] == pytest.approx(0.1 * np.sqrt(8 / 9), abs=0.006)
    bends = dict(re.findall(r"a bend in (\w+ \d+): (\d+)", printed))
    assert bends.pop("March 2004") == "3"
    assert set(bends) <= {"August 2006", "September 2006", "October 2006"}
    assert sum(map(int, bends.values())) == 4


@bounds_of("shifted_frames")
def shifted_frames(printed):
    gap, std = after(printed, "the shifts are off by")
    assert gap < 0.03 and 0.5 < gap / std < 2
    learned, given = (after(printed, f"shifts {how}: error")[0] for how in ("learned", "given"))
    assert learned < 1.05 * given < 0.5 * after(printed, "one frame: error")[0]


@bounds_of("source_localisation")
def source_localisation(printed):
    assert after(printed, "true")[:3].tolist() == [10, 500, 1000]
    assert after(printed, "mmvdist").tolist() == after(printed, "true").tolist()


@bounds_of("station_gaps")
def station_gaps(printed):
    assert after(printed, "mmvdist")[0] < 0.21 * after(printed, "interpolation")[0]
    assert after(printed, "noise")[0] == pytest.approx(0.3, rel=0.1)


def chains_have_mixed(printed):
    rhat, effective_size = after(printed, "R-hat")
    return rhat <= 1.05 and effective_size >= 100


@bounds_of("uncertainty_run", pictures=["uncertainty_signals"])
def uncertainty_run(printed):
    assert chains_have_mixed(printed)
    map_error, map_held, _ = after(printed, "Gaussian at the MAP")
    error, held, _ = after(printed, "full posterior")
    assert error < 0.58 * map_error
    assert map_held < held
    assert 83 <= held <= 97


@bounds_of("variational_mri", pictures=["variational_images", "variational_mri"])
def variational_mri(printed):
    """Seeger and Nickisch (2011): both bounds have one optimum, and Lanczos underestimates."""
    zero_filled = after(printed, "zero-filled")[0]
    for name in ("type A", "type B", "ν = 2.01", "rank 100"):
        assert after(printed, name)[0] < 0.7 * zero_filled
    assert after(printed, "type A")[0] == pytest.approx(after(printed, "type B")[0], rel=0.02)
    assert 0 < after(printed, "over the exact one")[0] < 1


@bounds_of("xarray_analysis")
def xarray_analysis(printed):
    assert after(printed, "spikes found at").tolist() == [40, 52, 120, 190]
    assert after(printed, "noise")[0] == pytest.approx(0.1, rel=0.1)
    # The mean of 24 amplitudes, each uniform from 0.5 to 1.5 doses, has a deviation of 6%.
    for dose in (1, 2):
        assert after(printed, f"dose {dose}")[0] == pytest.approx(dose, rel=0.18)


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_quick_run_is_within_its_bounds(recipe, tmp_path, monkeypatch, capsys, request):
    assert recipe.stem in BOUNDS, f"{recipe.name} has no bounds: add a check with @bounds_of"
    check, pictures = BOUNDS[recipe.stem]
    if '"--data"' in recipe.read_text():
        monkeypatch.setenv("MMVDIST_TEST_DATA", str(request.getfixturevalue("shared")))
    else:
        monkeypatch.delenv("MMVDIST_TEST_DATA", raising=False)
    out = tmp_path / "pictures"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(recipe), "--quick", "--out", str(out)])

    runpy.run_path(str(recipe))["main"]()

    printed = capsys.readouterr().out
    print(printed)  # for pytest to show if a bound fails
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert not ABSOLUTE_PATH.search(printed)
    check(printed)
    assert list(tmp_path.iterdir()) == [out]
    written = {*(f"{name}.png" for name in pictures), *STORES.get(recipe.stem, ())}
    assert {path.name for path in out.iterdir()} == written
    for path in out.glob("*.png"):
        assert imread(path)[..., :3].std() > 0.05, f"{path.name} is blank"


def test_uncertainty_of_a_scan(tmp_path, monkeypatch, capsys):
    recipe = str(FOLDER / "uncertainty_run.py")
    monkeypatch.setattr(sys, "argv", [recipe, "--quick", "--only", "scan", "--out", str(tmp_path)])

    runpy.run_path(recipe)["main"]()

    printed = capsys.readouterr().out
    assert chains_have_mixed(printed)
    mean, deviation, truth = after(printed, "a patch's mean")
    assert abs(mean - truth) < 3 * deviation < 0.05 * truth
    assert (tmp_path / "uncertainty_scan.png").is_file()


def test_sea_temperature_finds_the_el_nino_of_2009(shared, tmp_path, monkeypatch):
    recipe, file = str(FOLDER / "sea_temperature.py"), shared / "data" / "sea_temperature.nc"
    words = ["--quick", "--file", str(file), "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", [recipe, *words])

    with pytest.warns(mmv.ReliabilityWarning, match="do not look sparse"):
        runpy.run_path(recipe)["main"]()

    result = xr.open_zarr(tmp_path / "sea_temperature.zarr", consolidated=False).load()
    kelvin = xr.load_dataset(file)["surface_temperature"].sel(longitude=result["longitude"])
    assert (result["x"].isnull() == kelvin.isnull()).all()
    assert result["x"].attrs["units"] == "K"
    # The Niño 3.4 region, from 170° to 120° west, was warmest in the winter of 2009 to 2010.
    region = result.sel(longitude=slice(190, 240)).swap_dims(coefficient="coefficient_time")
    winter = slice("2009-11", "2010-02")
    warmth = region["x"].mean(["latitude", "longitude"])
    assert warmth.sel(time=winter).max() == warmth.max()
    bends = region["row_probability"].sel(coefficient_time=winter) > 0.5
    assert bends.any("coefficient_time").mean() > 0.5


def test_all_bounds_belong_to_a_recipe():
    assert set(BOUNDS) <= {recipe.stem for recipe in RECIPES}


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_docstring_has_a_title_and_a_text(recipe):
    title, blank, *text = ast.get_docstring(ast.parse(recipe.read_text())).splitlines()
    assert len(title) <= 60
    assert not blank
    assert text


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_recipes_use_public_names_only(recipe):
    text = recipe.read_text()
    assert not re.search(r"(from|import) mmvdist\.", text)
    assert set(re.findall(r"\bmmv\.(\w+)", text)) <= set(mmv.__all__)

"""The manual's code blocks run as they are written, and show what the tutorials say they show."""

import re

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.image import imread

import mmvdist as mmv
from manual.blocks import BLOCK, PICTURE, run_page
from tests.cli.test_demo import MAKE_LINES, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES_WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text())]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:the scan has no geometry")
def test_code_blocks(page):
    np.save("scan.npy", mmv.mri.example_scan(48, 4, acceleration=3)["kspace"])
    np.save("full.npy", mmv.mri.example_scan(48, 4, acceleration=1)["kspace"])
    run_page(page, {"__name__": "__main__"})
    # The runner skips `make`, and tests/cli/test_demo.py runs only the README's lines.
    for _, block in BLOCK.findall(page.read_text()):
        assert set(re.findall(r"^make .*", block, re.MULTILINE)) <= set(MAKE_LINES)


def follow(tutorial):
    """The variables that a tutorial leaves, and all that it printed. It must draw its pictures."""
    page, names = ROOT / "docs/tutorials" / tutorial, {"__name__": "__main__"}
    printed = run_page(page, names)
    pyplot.close("all")
    for picture in PICTURE.findall(page.read_text()):
        assert imread(picture).std() > 0.03
    return names, "".join(printed)


def test_the_scan_tutorial():
    names, printed = follow("scan.md")
    errors = dict(re.findall(r"(\w+): off by ([\d.]+)%", printed))
    assert float(errors["image"]) < 0.46 * float(errors["zero_filled"])
    assert names["result"]["reliable"].all()
    assert names["held"] == pytest.approx(0.9, abs=0.06)
    assert printed.count(".dcm") >= 2
    assert "finished already" in printed
    assert "the same image: True" in printed


def test_the_echoes_tutorial():
    names, printed = follow("echoes.md")
    assert "15, 30, 45, 60, 75, 90 ms" in printed
    assert abs(names["ratios"]["image_complex"] - 1) < 0.01 and names["ratios"]["image"] > 1.02
    for found, truth in (
        (names["region"], names["true_mean"]),
        (names["change"], names["true_change"]),
    ):
        assert found["lower"] < truth < found["upper"]
    assert names["change"]["lower"] > 0


def test_the_xarray_tutorial():
    names, _ = follow("xarray.md")
    assert names["found"] == names["fronts"]
    assert names["result"].attrs["noise_model"] == "student"
    suspect, is_false = names["suspect"], names["is_false"]
    assert suspect.where(is_false, True).all()
    assert (suspect & ~is_false).sum() <= 2
    np.testing.assert_allclose(names["result"]["noise_variance"] ** 0.5, 0.3, rtol=0.1)
    assert names["misses"]["mmvdist"] < 0.18 * names["misses"]["interpolation"]
    step = names["step"]
    assert ((step["lower"] < step["truth"]) & (step["truth"] < step["upper"])).sum() >= 4


def test_the_mcmc_tutorial():
    with pytest.warns(mmv.ConvergenceWarning, match="have not mixed") as warned:
        names, _ = follow("mcmc.md")
    assert sum(warning.category is mmv.ConvergenceWarning for warning in warned) == 1
    assert names["short"].attrs["worst_rhat"] > 1.05
    posterior = names["posterior"]
    assert posterior["converged"] and posterior["reliable"]
    assert posterior.attrs["worst_rhat"] < 1.01 and posterior.attrs["worst_ess"] > 400
    assert names["inside"] > 0.85 and 0.05 < names["p_value"] < 0.95
    assert names["held"]["sample"] > 0.85
    assert names["edge"].max() < 0.9  # no edge is certain to one point


def test_every_tutorial_is_followed_here():
    assert {page.stem for page in ROOT.glob("docs/tutorials/*.md")} == {
        "scan",
        "echoes",
        "xarray",
        "mcmc",
    }
